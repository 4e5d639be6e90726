"""The faults, each with the row of ``check`` that states its time."""

import math
import random
import shutil
import signal
import termios
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import psutil

from campaign.bath import ROOM
from campaign.lab import Lab
from campaign.modbus_rig import HEATER_UNIT, SENSOR_UNIT
from campaign.setups import TRIP

Injection = Callable[[Lab], float | None]
"""It may return the time of the fault, if that is later than its own start."""


class Fault(NamedTuple):
    """A fault.

    Attributes:
        row: None if it should cost nothing.
        needs: The choices that it fixes in the set-up.
    """

    row: str | None
    inject: Injection
    needs: Mapping[str, Any] = {}


def overheat(lab: Lab) -> None:
    """Take the water past the trip."""
    lab.bath.set_temperature(TRIP + 3)


def _read(lab: Lab, value: float) -> None:
    lab.bath.probe = lambda: value


def _open_sensor(lab: Lab) -> None:
    _read(lab, math.nan if lab.setup.sends_float or lab.setup.source == "opcua" else 3276.7)


def _send_error_code(lab: Lab) -> None:
    _read(lab, random.choice([-127, -999.9, 999.9]))


def _stick_sensor(lab: Lab) -> None:
    _read(lab, lab.bath.probe())


def _drop_sensor(lab: Lab) -> None:
    start = time.monotonic()
    excess = lab.bath.temperature - ROOM
    lag = random.uniform(2, 30)
    lab.bath.probe = lambda: ROOM + excess * math.exp((start - time.monotonic()) / lag)


def _ask(order: str) -> Injection:
    return lambda lab: (lab.folder / order).touch()


def _signal(role: str | None, number: int) -> Injection:
    return lambda lab: lab.send_signal(number, role)


def _fill_disk(lab: Lab) -> None:
    for process in lab.processes():
        process.rlimit(psutil.RLIMIT_FSIZE, (0, 0))


def _remove_folder(lab: Lab) -> None:
    # Renamed first, so that the run cannot add a file halfway.
    shutil.rmtree((lab.folder / "out").rename(lab.folder / "removed"), ignore_errors=True)


def _block_terminal(lab: Lab) -> None:
    termios.tcflow(lab.terminal, termios.TCOOFF)
    _ask("law prints")(lab)


_OWN_LAW = {"law": "sawtooth"}
_TWIN = {"law": "sawtooth", "twin": True}

FAULTS = {
    "limit passed": Fault("limit passed", overheat),
    "sensor open": Fault("Bad sensor", _open_sensor),
    "sensor error code": Fault("Bad sensor", _send_error_code),
    "sensor silent": Fault("Bad sensor", lambda lab: lab.rig.deaf.add(SENSOR_UNIT)),
    "sensor stuck": Fault("stuck sensor", _stick_sensor),
    "sensor stuck, span trip": Fault("trip condition", _stick_sensor, {"guard": "span"}),
    "sensor fallen out": Fault("stuck sensor", _drop_sensor),
    "output stuck": Fault(
        "stuck output", lambda lab: setattr(lab.bath, "is_stuck", True), _OWN_LAW
    ),
    "output refusing": Fault(
        "refused write", lambda lab: setattr(lab.rig, "refuses", True), _OWN_LAW
    ),
    "line cut": Fault("dead line", lambda lab: lab.rig.cut_line()),
    "line unplugged": Fault("dead line", lambda lab: lab.rig.unplug()),
    "line loses replies": Fault("lost replies", lambda lab: lab.rig.mute.add(HEATER_UNIT)),
    "line garbles replies": Fault("lost replies", lambda lab: lab.rig.garbled.add(HEATER_UNIT)),
    "law raises": Fault("lost law", _ask("law raises"), _OWN_LAW),
    "law hangs": Fault("lost law", _ask("law hangs"), _OWN_LAW),
    "law gives NaN": Fault("lost law", _ask("law gives NaN"), _OWN_LAW),
    # A restarted law may be back in time, and then control goes on.
    "law killed": Fault("lost law", _signal("controller", signal.SIGKILL), {"restarts": 0}),
    "client stops writing": Fault(
        "silent client", lambda lab: setattr(lab, "client_writes", False), {"law": "client"}
    ),
    "twin raises": Fault(None, _ask("twin raises"), _TWIN),
    "twin hangs": Fault(None, _ask("twin hangs in C"), _TWIN),
    "twin aborts": Fault(None, _ask("twin aborts"), _TWIN),
    "server killed": Fault("dead server", _signal("server", signal.SIGKILL)),
    "server frozen": Fault("frozen server", _signal("server", signal.SIGSTOP)),
    "supervisor killed": Fault("dead supervisor", _signal("supervisor", signal.SIGKILL)),
    "supervisor frozen": Fault(None, _signal("supervisor", signal.SIGSTOP), _OWN_LAW),
    # Without a watchdog nothing is left to act, or to report.
    "computer frozen": Fault("dead computer", _signal(None, signal.SIGSTOP), {"watchdog": 2.5}),
    "disk full": Fault(None, _fill_disk, _OWN_LAW),
    "folder removed": Fault(None, _remove_folder, _OWN_LAW),
    "terminal closed": Fault("dead supervisor", Lab.close_terminal),
    "terminal blocked": Fault(None, _block_terminal, _OWN_LAW),
}
_ALSO_ON_A_PLC = (
    "limit passed", "sensor open", "sensor fallen out", "output stuck", "output refusing",
    "line cut", "law hangs", "server killed", "server frozen",
)  # fmt: skip
FAULTS |= {
    f"PLC: {name}": FAULTS[name]._replace(needs={**FAULTS[name].needs, "source": "opcua"})
    for name in _ALSO_ON_A_PLC
}
FAULTS["PLC: program stops"] = Fault(
    "stopped PLC", lambda lab: setattr(lab.rig, "is_running", False), {"source": "opcua"}
)
