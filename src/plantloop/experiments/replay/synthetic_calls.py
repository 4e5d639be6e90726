"""Builds a law's calls from a run's samples, where no recorded controller has its wiring."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict

import numpy as np

from plantloop.core.errors import InputError
from plantloop.core.messages import Role
from plantloop.core.plan import ControllerPlan, Plan
from plantloop.core.setpoint_profile import Points, SetpointProfile
from plantloop.plant_server.engine.records import LawCall
from plantloop.record.data import Array, RunData


class SyntheticCalls:
    """The calls for each sample at which a law is due, with the applied values as its moves.

    The law makes no move while the plant is tripped or one of its tags is Bad, and then restarts.

    Args:
        run: The record.
        plan: The run's plan, with the law among its controllers.
        controller: The law's place in it.
        planned: The profiles that recorded laws published, by batch and set point.
    """

    def __init__(
        self,
        run: RunData,
        plan: Plan,
        controller: ControllerPlan,
        planned: Mapping[tuple[int, str], Points],
    ) -> None:
        self._run = run
        self._plan = plan
        self._controller = controller
        self._planned = planned
        self._wiring = wiring = controller.wiring
        actuators = [tag for tag, signal in plan.writable.items() if signal.kind == "actuator"]
        self._applied = list(dict.fromkeys((*actuators, *wiring.owned)))
        self._tripped = _tripped(run)
        self._is_last = run.is_last_sample(plan.moves)

    def calls(self) -> Iterator[LawCall]:
        details = {"wiring": asdict(self._wiring), "applied": self._applied, "memory": None}
        yield LawCall(self._controller.name, 1, 0, "build", (), details)
        for batch, rows in self._run.batch_rows().items():
            yield from self._batch(batch, rows)

    def _batch(self, batch: int, rows: slice) -> Iterator[LawCall]:
        controller = self._controller
        wiring = self._wiring
        time = self._run.time[rows]
        written = {tag: self._written(batch, tag, rows) for tag in self._applied}
        targets = {tag: self._setpoint(batch, tag, rows) for tag in wiring.setpoints}
        measured = [
            self._column(t, "measurement")[rows] for t in dict.fromkeys(wiring.measurements)
        ]
        before = [self._before(tag, values) for tag, values in written.items()]
        moves = [written[tag] for tag in wiring.writes]
        columns = [*measured, *(values for values, _, _ in targets.values()), *before]

        plans = {
            t: list(zip(time.tolist(), written[t].tolist(), strict=True)) for t in wiring.plans
        }
        yield LawCall(controller.name, batch, 0, "prepare", (), {"plans": plans})
        sent: dict[str, Points] = {}
        must_start = True
        batch_complete = True
        for row, sample in enumerate(self._run.sample[rows].tolist()):
            is_last = bool(self._is_last[rows.start + row])
            if sample % controller.every and not is_last:
                continue
            is_bad = any(math.isnan(column[row]) for column in (*measured, *moves))
            cannot_join = must_start and sample > 0 and not controller.joins_mid_batch
            is_idle = is_bad or cannot_join or self._tripped[rows.start + row]
            batch_complete = batch_complete and not is_idle
            ahead = {t: points if row < end else () for t, (_, points, end) in targets.items()}
            changed = {tag: points for tag, points in ahead.items() if sent.get(tag) is not points}
            details = {
                "profiles": changed,
                "restart": must_start,
                "complete": is_last and batch_complete,
            }
            numbers = tuple(float(column[row]) for column in (*columns, *moves))
            role: Role = "end" if is_last else "follow" if is_idle else "act"
            yield LawCall(controller.name, batch, sample, role, numbers, details)
            sent = ahead
            must_start = is_idle

    def _column(self, tag: str, kind: str) -> Array:
        if (column := self._run.find(tag, kind)) is None:
            raise InputError(f"the record has no {kind} '{tag}'; its plant has changed since")
        return self._run.values(column)

    def _written(self, batch: int, tag: str, rows: slice) -> Array:
        if tag in self._plan.setpoints:
            return self._setpoint(batch, tag, rows)[0]
        return self._column(tag, "actuator")[rows]

    def _before(self, tag: str, values: Array) -> Array:
        """Return the value in force as each sample began. An unwired tag keeps its initial one."""
        signal = self._plan.writable[tag]
        first = signal.initial if self._plan.source == "model" else signal.safe
        if (start := self._plan.setpoints.get(tag)) is not None:
            first = start.at(0) if isinstance(start, SetpointProfile) else start
        before = np.append(first, values[:-1])
        return np.where(np.isnan(before), signal.initial, before)

    def _setpoint(self, batch: int, tag: str, rows: slice) -> tuple[Array, Points, int]:
        """Return a set point's values, its profile, and the first row that is off the profile."""
        values = self._column(tag, "setpoint")[rows]
        measurement = self._plan.measurements.get(tag)
        # The record delays a set point as much as its measurement is late, so the last are unknown.
        late = round(measurement.delay / self._plan.sample_time) if measurement else 0
        known = values[min(late, len(values) - 1) :]
        values = np.pad(known, (0, len(values) - len(known)), mode="edge")
        points = self._planned.get((batch, tag))
        start = self._plan.setpoints[tag]
        profile = SetpointProfile(points) if points else start
        if not isinstance(profile, SetpointProfile):
            return values, (), 0
        planned = np.array([profile.at(time) for time in self._run.time[rows].tolist()])
        off_profile = np.flatnonzero(known != planned[: len(known)])
        if off_profile.size:
            return values, profile.points, int(off_profile[0])
        return planned, profile.points, len(planned)


def _tripped(run: RunData) -> list[bool]:
    """Return for each row whether a trip held the actuators."""
    changes = {
        # After a reset, the laws take charge at the next sample.
        (event.batch, event.sample + (event.kind == "reset")): event.kind == "trip"
        for event in run.events
        if event.kind in ("trip", "reset")
    }
    pending = sorted(changes.items(), reverse=True)
    state = False
    states = []
    for place in zip(run.batch.tolist(), run.sample.tolist(), strict=True):
        while pending and pending[-1][0] <= place:
            state = pending.pop()[1]
        states.append(state)
    return states
