"""The result of ``simulate``, and the error of a failed run."""

from collections.abc import Iterator, Mapping
from typing import Any

from numpy.typing import NDArray

from plantloop.core.errors import PlantloopError, suggest
from plantloop.record.data import RunData
from plantloop.record.metrics import output_metrics


class Result(Mapping[str, NDArray[Any]]):
    """A run's samples: the columns of ``samples.csv`` as numpy arrays, by name.

    The names are ``batch``, ``sample``, ``time`` (s), each tag, ``<tag>_setpoint``, and
    ``<tag>_true`` where the sensor adds noise. A Bad value is NaN.

    Attributes:
        status: ``completed``, ``tripped``, or in a RunError ``failed``.
        reason: Why the run did not complete, or "".
        units: The unit of each array.
        metrics: ``metrics[tag][batch - 1]`` holds ``iae``, ``ise``, ``rmse`` and ``peak``.
        events: Named tuples of batch, sample, time, level, kind, subject and message.
    """

    def __init__(self, run: RunData) -> None:
        columns = run.header.columns
        self._arrays: dict[str, NDArray[Any]] = {
            "batch": run.batch,
            "sample": run.sample,
            "time": run.time.copy(),
            **{column.name: run.values(column).copy() for column in columns},
        }
        self.status: str = run.outcome.status
        self.reason = run.outcome.reason
        self.units = {"batch": "", "sample": "", "time": "s"} | {c.name: c.unit for c in columns}
        self.metrics = output_metrics(run)
        self.events = list(run.events)

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._arrays:
            raise KeyError(f"there is no column '{name}'; {suggest(str(name), self._arrays)}")
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        status = f"{self.status} ({self.reason})" if self.reason else self.status
        return f"<Result: {status}, {len(self['time'])} samples of {', '.join(self)}>"


class RunError(PlantloopError):
    """A run failed: the model diverged, or a controller raised or ended up lost.

    Attributes:
        result: The samples up to the end of the run.
    """

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return self.result.reason
