"""The model as the server's engine gets it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from plantloop.core.logs import Log
from plantloop.core.plant import Plant
from plantloop.record.folder import RunFolder
from plantloop.runtime.model_process import ModelProcess
from plantloop.scenario.loading import Scenario


@contextmanager
def served_model(scenario: Scenario, folder: RunFolder, log: Log) -> Iterator[Plant | None]:
    """Provide the scenario's model for the length of a served run.

    If the run has hardware, the model gets a process of its own, also while it is the plant: its
    state could not be moved at a swap.
    """
    period = scenario.plan.period
    if scenario.plant is None or period is None or not scenario.hardware.is_usable:
        yield scenario.plant
        return
    with closing(ModelProcess(scenario.resolved["plant"], folder.path, period, log)) as model:
        yield model
