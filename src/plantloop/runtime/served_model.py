"""The model as the server's engine gets it."""

from collections.abc import Iterator
from contextlib import contextmanager

from plantloop.core.logs import Log
from plantloop.core.plant import Plant
from plantloop.record.folder import RunFolder
from plantloop.scenario.loading import Scenario


@contextmanager
def served_model(scenario: Scenario, folder: RunFolder, log: Log) -> Iterator[Plant | None]:
    """Provide the scenario's model for the length of a served run."""
    yield scenario.plant
