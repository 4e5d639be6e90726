"""A whole run as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from plantloop.plant_server.engine import records
from plantloop.scenario.loading import Scenario

Array = NDArray[np.float64]
Mode = Literal["realtime", "lockstep", "in-process"]

TIMING_COLUMNS = ("wall_time", "tick_lateness", "loop_latency", "missed_deadlines")


@dataclass(frozen=True)
class RunHeader:
    """The facts that are fixed before a run starts. ``speed`` is None unless it is realtime."""

    name: str
    description: str
    model: str
    mode: Mode
    speed: float | None
    sample_time: float
    started: str
    plantloop_version: str
    columns: Sequence[records.RecordColumn]

    @classmethod
    def of(cls, scenario: Scenario, name: str, mode: Mode) -> "RunHeader":
        return cls(
            name=name,
            description=scenario.resolved["description"],
            model=scenario.plant_name,
            mode=mode,
            speed=scenario.plan.speed if mode == "realtime" else None,
            sample_time=scenario.plan.sample_time,
            started=datetime.now(UTC).isoformat(timespec="seconds"),
            plantloop_version=version("plantloop"),
            columns=records.columns(scenario.plan),
        )


@dataclass(frozen=True)
class RunData:
    """A finished, or cut-off, run.

    Attributes:
        table: A row per sample: batch, sample, time, the header's columns, the timing columns.
            A Bad or absent value is NaN.
        counts: For each controller, the fields of ``ControllerCounters``.
    """

    header: RunHeader
    table: Array
    events: Sequence[records.RunEvent]
    counts: dict[str, dict[str, int]]
    outcome: records.RunOutcome

    @property
    def batch(self) -> NDArray[np.int64]:
        return self.table[:, 0].astype(np.int64)

    @property
    def sample(self) -> NDArray[np.int64]:
        return self.table[:, 1].astype(np.int64)

    @property
    def time(self) -> Array:
        return self.table[:, 2]

    def values(self, column: records.RecordColumn) -> Array:
        return self.table[:, 3 + self.header.columns.index(column)]

    def timing(self, name: str) -> Array:
        return self.table[:, TIMING_COLUMNS.index(name) - len(TIMING_COLUMNS)]

    def find(self, tag: str, kind: str) -> records.RecordColumn | None:
        matches = (each for each in self.header.columns if (each.tag, each.kind) == (tag, kind))
        return next(matches, None)

    def errors(self) -> dict[str, Array]:
        """Return set point minus measurement, for each tag that has both."""
        return {
            column.tag: self.values(setpoint) - self.values(column)
            for column in self.header.columns
            if column.kind == "measurement" and (setpoint := self.find(column.tag, "setpoint"))
        }

    def is_last_sample(self, moves: int | None) -> NDArray[np.bool_]:
        """Return for each row whether it ends its batch, as sample N or by the sequence."""
        ends = {each.batch: each.sample for each in self.events if each.kind == "sequence_finished"}
        is_last = np.zeros(len(self.table), bool)
        for batch, rows in self.batch_rows().items():
            is_last[rows] = self.table[rows, 1] == ends.get(batch, -1 if moves is None else moves)
        return is_last

    def batch_rows(self) -> dict[int, slice]:
        """Return the rows of each batch."""
        batches, starts, lengths = np.unique(self.batch, return_index=True, return_counts=True)
        return {
            int(batch): slice(start, start + length)
            for batch, start, length in zip(batches, starts, lengths, strict=True)
        }


def table_width(header: RunHeader) -> int:
    """Return the number of columns in ``RunData.table``."""
    return 3 + len(header.columns) + len(TIMING_COLUMNS)


def sample_cells(row: records.SampleRow) -> tuple[float, ...]:
    """Return a row's part of ``RunData.table`` up to the timing columns."""
    return (row.batch, row.sample, row.time, *row.values)


def timing_cells(row: records.SampleRow) -> tuple[float, ...]:
    """Return a row's values for ``TIMING_COLUMNS``."""
    return (row.wall_time, row.tick_lateness, row.loop_latency, row.missed_deadlines)
