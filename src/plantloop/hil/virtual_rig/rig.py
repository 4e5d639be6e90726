"""The virtual rig on a port and the wall clock."""

import time
from collections.abc import Callable, Sequence
from threading import Condition, Event, Thread
from typing import Any

from plantloop.core.errors import PlantloopError, ScenarioError, describe
from plantloop.core.hardware import DriverEvent, Hardware
from plantloop.core.plant import Plant
from plantloop.core.signals import Signal
from plantloop.hil.rig_schema import RigTable
from plantloop.hil.virtual_rig.emulator import RigEmulator
from plantloop.hil.virtual_rig.ports import EmulatedPort, open_port

_MAX_WAIT = 0.02  # s; watchdogs, commands and stop are noticed within this
_MIN_WAIT = 0.0001  # s; lets commands in while a model is catching up
_PLUG_TIMEOUT = 2.0  # s


class VirtualRig:
    """A model behind emulated modules, served by a thread. It can be started once.

    Args:
        table: The modules and what is wired to them.
        plant: The model, which nothing else may use meanwhile.
        signals: The model's signals, with the sensors' noise.
        speed: Simulated seconds per wall second.
        seed: Seeds the noise of sensors and of the line.
        sample_time: The scenario's, s; by default the model's.
        notify: Gets each event, such as a watchdog's trip, on the rig's thread. It must not wait.

    Attributes:
        failure: The reason why the rig stopped by itself, or None.

    Raises:
        ScenarioError: The table cannot be emulated.
    """

    def __init__(
        self,
        table: RigTable,
        plant: Plant,
        signals: Sequence[Signal],
        speed: float,
        seed: int,
        *,
        sample_time: float | None = None,
        notify: Callable[[DriverEvent], None] = lambda event: None,
    ) -> None:
        if isinstance(plant, Hardware):
            raise ScenarioError("the virtual rig needs a model to play", "plant.model")
        try:
            self._emulator = RigEmulator(table, plant, signals, speed, seed, sample_time)
        except PlantloopError:
            raise
        except Exception as error:
            raise ScenarioError(describe(error), "plant") from error
        self.failure: str | None = None
        self._table = table
        self._notify = notify
        self._condition = Condition()
        self._stopping = Event()
        self._thread: Thread | None = None
        self._started_at = 0.0
        self._is_plugged = False

    def start(self, port: str | None = None) -> str:
        """Start the model's clock, listen, and return what pyserial should open.

        Args:
            port: The path for a link to a pseudo-terminal, ``socket://127.0.0.1:PORT``, or a serial
                device. None is a private pseudo-terminal, or a socket where that will not do.

        Raises:
            InputError: The port cannot be opened, or would replace something.
        """
        if self._thread is not None:
            raise PlantloopError("a virtual rig can be started only once")
        opened = open_port(port, self._table)
        self._emulator.line.paced = not opened.has_wire_time
        self._started_at = time.monotonic()
        self._is_plugged = True
        self._thread = Thread(target=self._serve, args=(opened,), name="virtual rig", daemon=True)
        self._thread.start()
        return opened.name

    def command(self, line: str) -> str:
        """Run one command, and return one line: ``ok ...``, ``error: ...`` or the status as JSON.

        Any thread may call it. On return the command has taken effect.
        """
        with self._condition:
            try:
                reply = self._emulator.command(line, self._now())
            except Exception as error:  # from the user's model, on a reset
                self._fail(error)
                return f"error: {self.failure}"
            if self._thread is not None:
                self._condition.wait_for(self._has_followed_plug, _PLUG_TIMEOUT)
        return reply

    def status(self) -> dict[str, Any]:
        """Return the actuators, true measurements, watchdogs and faults as they really are."""
        with self._condition:
            return self._emulator.status()

    def wait(self, timeout: float) -> bool:
        """Return whether the rig has stopped, waiting no longer than this for it."""
        return self._stopping.wait(timeout)

    def stop(self) -> None:
        """Close the port and remove its link. It may be called at any time, and again."""
        self._stopping.set()
        if self._thread is not None:
            self._thread.join()

    def _now(self) -> float:
        return 0.0 if self._thread is None else time.monotonic() - self._started_at

    def _fail(self, error: Exception) -> None:
        cause = error if isinstance(error, PlantloopError) else describe(error)
        self.failure = f"the virtual rig has stopped: {cause}"
        self._notify(DriverEvent("error", "failure", "", self.failure))
        self._stopping.set()

    def _serve(self, port: EmulatedPort) -> None:
        try:
            data = b""
            while not self._stopping.is_set():
                with self._condition:
                    reply = self._emulator.exchange(data, self._now())
                    self._follow_plug(port)
                    events = self._emulator.events
                    self._emulator.events = []
                    wait = min(max(self._emulator.next_due - self._now(), _MIN_WAIT), _MAX_WAIT)
                for event in events:
                    self._notify(event)
                data = self._transfer(port, reply, wait)
        except Exception as error:
            self._fail(error)
        finally:
            port.close()

    def _has_followed_plug(self) -> bool:
        return self._is_plugged == self._emulator.is_plugged or self._stopping.is_set()

    def _follow_plug(self, port: EmulatedPort) -> None:
        if self._is_plugged == self._emulator.is_plugged:
            return
        if self._is_plugged:
            port.unplug()
        else:
            try:
                port.plug()
            except OSError:
                return  # its name is taken, or the adapter is still out; try again next time
        self._is_plugged = not self._is_plugged
        self._condition.notify_all()

    def _transfer(self, port: EmulatedPort, reply: bytes, wait: float) -> bytes:
        if not self._is_plugged:
            self._stopping.wait(wait)
            return b""
        try:
            if reply:
                port.write(reply)
            return port.read(wait)
        except OSError as error:
            self._notify(DriverEvent("warning", "port", port.name, f"lost {port.name}: {error}"))
            port.unplug()
            self._is_plugged = False
            self._stopping.wait(_MAX_WAIT)
            return b""
