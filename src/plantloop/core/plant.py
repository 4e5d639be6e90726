"""The Plant interface: everything the sample engine needs from a model or a rig."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar

from plantloop.core.settings import Settings
from plantloop.core.signals import BadQuality, Signal


class Plant(ABC):
    """A process that gives measurements, accepts actuator values and advances.

    The engine calls ``reset`` before each batch, then ``measure`` and ``advance`` in turn, and
    ``apply`` whenever an input changes. None of them may wait: they run on the server's clock.

    Attributes:
        Parameters: The keys of the scenario's ``[plant.parameters]``.
        signals: The measurements, actuators and disturbances.
        sample_time: The default sample time, s.
        batch_length: The default length of a batch, s, or None for a continuous process.
        noisy: Whether the sensors' noise and rounding are on by default.
    """

    Parameters: ClassVar[type[Settings]] = Settings
    signals: Sequence[Signal]
    sample_time: float
    batch_length: float | None = None
    noisy: bool = False

    def __init__(self, parameters: Any) -> None:
        self.parameters = parameters

    @abstractmethod
    def reset(self, batch: int) -> None:
        """Go back to the initial state, delay lines included. Batches count from 1."""

    @abstractmethod
    def apply(self, inputs: Mapping[str, float]) -> None:
        """Take the values in force of all actuators and disturbances, each within its range."""

    @abstractmethod
    def measure(self) -> Mapping[str, float | BadQuality]:
        """Return each measurement free of simulated noise. A fault or NaN is published as Bad."""

    @abstractmethod
    def advance(self, seconds: float) -> None:
        """Move on by one sample with the inputs held. An exception fails the run."""


class DetachedModel(Plant):
    """A model in a process of its own, whose crash or hang cannot reach the outputs.

    ``reset``, ``apply`` and ``advance`` are queued, and neither wait nor raise. ``measure`` is for
    a model that is the plant: it waits for the readings, or raises the model's failure. A twin is
    read with ``request_readings`` and ``readings``.

    Attributes:
        failure: The error that has ended the model, if any.
    """

    failure: Exception | None = None

    @abstractmethod
    def request_readings(self) -> None:
        """Queue a ``measure``, and wait for it no longer than the clock can afford."""

    @property
    @abstractmethod
    def readings(self) -> Mapping[str, float | BadQuality]:
        """The answer to the newest request, and never to an older one. Empty until it has come."""

    @property
    @abstractmethod
    def is_late(self) -> bool:
        """Whether answers keep coming after the wait for them has ended, or not at all."""

    @property
    @abstractmethod
    def is_behind(self) -> bool:
        """Whether so much is queued that ``measure`` might wait for long."""


def is_number(value: Any) -> bool:
    """Whether a plant's code gave one real number, of Python's or numpy's."""
    if isinstance(value, float | Real):
        return True
    return getattr(value, "shape", None) == () and isinstance(value.item(), Real)
