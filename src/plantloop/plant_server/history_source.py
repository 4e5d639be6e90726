"""The interface through which a server reads a run's record for HistoryRead."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

from plantloop.core.signals import BadQuality
from plantloop.plant_server.engine.engine import Engine
from plantloop.plant_server.engine.records import RecordColumn

Quantity = RecordColumn | str
"""A recorded column, or one of ``records.POSITION_COLUMNS``."""

HistoryRow = tuple[int, Sequence[float | BadQuality]]
"""A sample's timestamp, and the values that were asked for."""


class HistorySnapshot(Protocol):
    """The record as it was at one time."""

    def between(
        self, quantities: Sequence[Quantity], first: int, last: int
    ) -> Iterator[HistoryRow]:
        """Yield the samples from ``first`` to ``last``, both included, whichever is the later."""


class HistorySource(Protocol):
    """A record that is being written."""

    @property
    def problem(self) -> str:
        """The text of ``Plant.Status.Record``, which is empty while all is being written."""

    def checkpoint(self, engine: Engine) -> None:
        """Take the open sample as it stands."""

    def snapshot(self) -> AbstractContextManager[HistorySnapshot]:
        """Open all that has been handed in so far. It blocks, and may raise InputError."""
