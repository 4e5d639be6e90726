"""How far a run has come."""

from typing import NamedTuple

from plantloop.plant_server.engine.core import Engine


class Progress(NamedTuple):
    """The number of samples closed, the plant's state, and where its clock is."""

    samples: int
    state: str
    batch: int
    time: float

    @classmethod
    def of(cls, engine: Engine) -> "Progress":
        return cls(engine.samples_closed, engine.state, engine.process.batch, engine.process.time)
