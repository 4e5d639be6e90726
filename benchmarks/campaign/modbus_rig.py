"""Two Modbus RTU units on a pseudo-terminal, for a bath. It uses nothing of plantloop.

The sensor's unit has the temperature at input register 0. The heater's has its counts at holding
register 0, and the host watchdog of an ICP DAS M-7024, which does nothing until it is enabled.
"""

import os
import select
import struct
import threading
import time
import tty

from campaign.bath import FULL_POWER, Bath

SENSOR_UNIT = 7
HEATER_UNIT = 2

_WATCHDOG_TENTHS = 488
_WATCHDOG_ENABLED = 260
_WATCHDOG_TRIPPED = 269
_REQUEST_BYTES = 8  # of each function served here
_TICK = 0.1


def crc(frame: bytes) -> bytes:
    """Return the check bytes of the Modbus serial line specification, section 6.2.2."""
    register = 0xFFFF
    for byte in frame:
        register ^= byte
        for _ in range(8):
            register = register >> 1 ^ 0xA001 if register & 1 else register >> 1
    return register.to_bytes(2, "little")


class ModbusRig:
    """The units and their line.

    Args:
        counts: The heater's register at no power and at full power.
        sends_float: Whether the temperature is a float32 in degC, or else an int16 in tenths.
        reads_feed: Whether any request feeds the watchdog, or only a write.

    Attributes:
        deaf: The units that receive nothing.
        mute: The units whose replies are lost.
        garbled: The units whose replies arrive with a changed byte.
        refuses: Whether the heater's unit answers writes of its output with an exception.
        refused_at: When it first did so.
    """

    def __init__(
        self,
        bath: Bath,
        baudrate: int,
        counts: tuple[int, int],
        sends_float: bool,
        reads_feed: bool,
    ) -> None:
        self.deaf: set[int] = set()
        self.mute: set[int] = set()
        self.garbled: set[int] = set()
        self.refuses = False
        self.refused_at: float | None = None
        self._bath = bath
        self._byte_seconds = 10 / baudrate
        self._counts = counts
        self._sends_float = sends_float
        self._reads_feed = reads_feed
        self._holding = {0: counts[0], _WATCHDOG_TENTHS: 0}
        self._coils = {_WATCHDOG_ENABLED: False, _WATCHDOG_TRIPPED: False}
        self._fed_at = self._received_at = 0.0
        self._is_plugged_in = True
        # The far end stays open, so that no other terminal gets the port's name after `unplug`.
        self._line, self._far_end = os.openpty()
        tty.setraw(self._far_end)
        self.port = os.ttyname(self._far_end)

    def start(self) -> None:
        """Serve until the process ends."""
        threading.Thread(target=self._serve, daemon=True).start()

    def cut_line(self) -> None:
        """Have no unit receive anything from now on."""
        self.deaf = {SENSOR_UNIT, HEATER_UNIT}

    def unplug(self) -> None:
        """Remove the port, as when its USB adapter is pulled out."""
        self.cut_line()
        self._is_plugged_in = False

    def _serve(self) -> None:
        received = b""
        while self._is_plugged_in:
            self._run_watchdog()
            if select.select([self._line], [], [], _TICK)[0]:
                received += os.read(self._line, 256)
            while len(received) >= _REQUEST_BYTES:
                request = received[: _REQUEST_BYTES - 2]
                is_frame = received.startswith(request + crc(request))
                received = received[_REQUEST_BYTES if is_frame else 1 :]
                if is_frame and request[0] in {SENSOR_UNIT, HEATER_UNIT} - self.deaf:
                    self._exchange(request)
        os.close(self._line)
        while True:
            self._run_watchdog()
            time.sleep(_TICK)

    def _exchange(self, request: bytes) -> None:
        self._run_watchdog()
        self._received_at = time.monotonic() + _REQUEST_BYTES * self._byte_seconds
        time.sleep(_REQUEST_BYTES * self._byte_seconds)
        unit, function, address, word = struct.unpack(">BBHH", request)
        answer = self._read_sensor if unit == SENSOR_UNIT else self._answer_heater
        data = answer(function, address, word)
        is_exception = isinstance(data, int)
        reply = bytes([unit, function | 0x80, data] if is_exception else [unit, function, *data])
        reply += crc(reply)
        if unit in self.garbled:
            reply = reply[:3] + bytes([reply[3] ^ 0x10]) + reply[4:]
        time.sleep(len(reply) * self._byte_seconds)
        if unit not in self.mute:
            os.write(self._line, reply)

    def _read_sensor(self, function: int, address: int, count: int) -> bytes | int:
        """Return a reply's data, or an exception code."""
        value = self._bath.probe()
        data = (
            struct.pack(">f", value) if self._sends_float else struct.pack(">h", round(10 * value))
        )
        return (
            bytes([len(data), *data]) if (function, address, 2 * count) == (4, 0, len(data)) else 2
        )

    def _answer_heater(self, function: int, address: int, word: int) -> bytes | int:
        if function == 6 and address == 0 and self.refuses:
            self.refused_at = self.refused_at or time.monotonic()
            return 4
        if self._reads_feed or function in (5, 6):
            self._fed_at = self._received_at
        if address not in (self._coils if function in (1, 5) else self._holding):
            return 2
        if function == 1:
            return bytes([1, self._coils[address]])
        if function == 3:
            return struct.pack(">BH", 2, self._holding[address])
        if function == 5:
            # Writing 1 to the coil of the trip clears it.
            self._coils[address] = bool(word) and address == _WATCHDOG_ENABLED
        elif function != 6:
            return 1
        elif address == _WATCHDOG_TENTHS:
            self._holding[address] = word
        elif not self._coils[_WATCHDOG_TRIPPED]:
            self._set_output(word)
        return struct.pack(">HH", address, word)

    def _set_output(self, counts: int, at: float | None = None) -> None:
        if not self._bath.is_stuck:
            low, high = self._counts
            self._holding[0] = counts
            self._bath.set_power(FULL_POWER * (counts - low) / (high - low), at)

    def _run_watchdog(self) -> None:
        due = self._fed_at + self._holding[_WATCHDOG_TENTHS] / 10
        if self._coils[_WATCHDOG_ENABLED] and time.monotonic() > due:
            self._coils = {_WATCHDOG_ENABLED: False, _WATCHDOG_TRIPPED: True}
            # A module's timer is not late because this thread is.
            self._set_output(self._counts[0], due)
