"""One case: a run, a fault, and the verdict from what the heater did."""

import math
import random
import tempfile
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from campaign.faults import FAULTS, Fault, overheat
from campaign.lab import CaseFailedError, Lab, wait_for
from campaign.setups import Setup

# Seconds. The first outlasts the time for which the drivers let the control loop stand still.
_CONTROL_WATCH = 6.0
_OVERTIME = 10.0
_ALARM_TIMEOUT = 30.0


def run_case(seed: int, overrides: Sequence[str]) -> dict[str, Any]:
    """Return a seed's result. Only ``run`` gets the overrides, not ``check``.

    The seeds go through the faults in turn, and every other round has a module watchdog.
    """
    round_number, place = divmod(seed, len(FAULTS))
    name, fault = list(FAULTS.items())[place]
    setup = replace(Setup.draw(seed, has_watchdog=round_number % 2 == 1), **fault.needs)
    random.seed(seed)
    result = {"seed": seed, "fault": name, "stated": None, "measured": None, "failure": None}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        lab = Lab(setup, seed, Path(folder))
        try:
            _try(lab, fault, overrides, result)
        except CaseFailedError as error:
            result |= {
                "failure": str(error),
                "events": lab.events(),
                "printed": lab.last_lines(),
            }
        finally:
            lab.close()
    return result | {"setup": asdict(setup)}


def _try(lab: Lab, fault: Fault, overrides: Sequence[str], result: dict[str, Any]) -> None:
    stated = lab.stated_times()[fault.row or "limit passed"]
    lab.start(overrides)
    on_since = time.monotonic()
    time.sleep(lab.setup.lead_time)
    if not lab.bath.power or lab.bath.went_off(on_since):
        raise CaseFailedError("the heater was off before the fault")
    lab.processes()  # while each still has its parent
    start = time.monotonic()
    start = fault.inject(lab) or start
    if fault.row is None:
        _expect_control(lab, start)
        start = time.monotonic()
        overheat(lab)
    if math.isinf(stated):
        _expect_alarm(lab)
        return
    result["stated"] = stated
    if fault.row == "stuck sensor":
        start = max(start, _at_full_power(lab))
    elif fault.row == "refused write":
        start = wait_for(lambda: lab.rig.refused_at, _OVERTIME, "no write was tried")
    failure = f"the heater was still on {_OVERTIME:g} s after the stated {stated:g} s"
    off_at = wait_for(lambda: lab.bath.went_off(on_since), stated + _OVERTIME, failure)
    result["measured"] = round(off_at - start, 3)
    if off_at - start > stated:
        raise CaseFailedError(f"safe after {off_at - start:.2f} s, not the stated {stated:g} s")
    time.sleep(lab.setup.sample_time * lab.setup.every + 0.5)
    if lab.bath.history[-1][0] != off_at:
        raise CaseFailedError("the heater came on again")


def _at_full_power(lab: Lab) -> float:
    """Return since when the heater has been at the runaway guard's limit, to within a count."""
    watts = lab.setup.full_power - 0.5
    failure = "the law never drove the heater to its limit"
    wait_for(lambda: lab.bath.power >= watts or not lab.bath.power, 60, failure)
    return lab.bath.reached(watts, time.monotonic()) or 0.0


def _expect_control(lab: Lab, since: float) -> None:
    period = lab.setup.sample_time * lab.setup.every
    time.sleep(_CONTROL_WATCH + period)
    if lab.bath.went_off(since):
        raise CaseFailedError("the fault switched the heater off")
    moves = sum(at > since for at, _ in lab.bath.history)
    if moves < 0.75 * _CONTROL_WATCH / period:
        raise CaseFailedError(f"only {moves} moves in {_CONTROL_WATCH + period:g} s")


def _expect_alarm(lab: Lab) -> None:
    failure = "nothing can act, and there is no event 'unconfirmed'"
    wait_for(lambda: "unconfirmed" in dict(lab.events()), _ALARM_TIMEOUT, failure)
    if (status := lab.interrupt()) != 1:
        raise CaseFailedError(f"nothing can act, and the exit status is {status}")
