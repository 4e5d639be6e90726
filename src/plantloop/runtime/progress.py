"""The progress of a run."""

from typing import NamedTuple

from plantloop.plant_server.engine.engine import Engine


class RunProgress(NamedTuple):
    """The number of samples closed, the plant's state, and its batch and time.

    ``lost_owners`` is the reason for which the run fails if its controllers stay as they are.
    """

    samples: int
    state: str
    batch: int
    time: float
    lost_owners: str | None = None

    @classmethod
    def of(cls, engine: Engine) -> "RunProgress":
        """Return an engine's present progress."""
        process = engine.process
        lost_owners = engine.ownership.lost_owners
        return cls(engine.samples_closed, engine.state, process.batch, process.time, lost_owners)
