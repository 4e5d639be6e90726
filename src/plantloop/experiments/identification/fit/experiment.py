"""The data of an experiment, and how it is made ready for a fit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from plantloop.core.arrays import Array
from plantloop.core.errors import InputError
from plantloop.models.identified import ModelInput

REST_SAMPLES = 30
"""Of the samples before the first move, the last so many give the operating point."""

_MIN_AT_REST = 5


class IdentificationError(InputError):
    """The data cannot give a model."""


@dataclass(frozen=True)
class Experiment:
    """Evenly sampled data, all arrays of one length.

    Attributes:
        inputs: By tag; the value at k acts from sample k to k + 1.
        outputs: By tag; NaN for a Bad sample, which is bridged by a line and counts in no fit
            figure.
        name: For messages.
    """

    inputs: Mapping[str, Array]
    outputs: Mapping[str, Array]
    name: str = "the data"


@dataclass(frozen=True)
class Deviations:
    """An experiment from just before its first move on, about its own operating point.

    Attributes:
        first: The experiment's sample at which these arrays start.
        split: The samples from here on are held out for validation.
        at_rest: Whether it starts steady. If not, the levels are means, and the fits allow for an
            unknown offset and initial state.
        levels: The operating point of each input and output.
        inputs: Those that move, as they are, but shifted by the dead time.
        outputs: Less their levels, and with Bad samples bridged.
    """

    first: int
    split: int
    at_rest: bool
    levels: Mapping[str, float]
    inputs: Mapping[str, Array]
    outputs: Mapping[str, Array]

    def input(self, tag: str, scaling: ModelInput) -> Array:
        """Return a moving input's v, which is zero at this experiment's level."""
        values, positions = np.unique(self.inputs[tag], return_inverse=True)
        deviations = np.array([scaling.deviation(value) for value in values.tolist()])
        return np.asarray(deviations[positions] - scaling.deviation(self.levels[tag]))


def deviations(experiment: Experiment, delay: int, validation: float) -> Deviations:
    """Find the operating point, and choose the samples to fit and to hold out.

    Args:
        experiment: One in which an input moves.
        delay: The dead time, in samples.
        validation: The share to hold out at the end. Nothing is, if a part would lack moves.
    """
    moves = {tag: np.flatnonzero(np.diff(u)) + 1 for tag, u in experiment.inputs.items()}
    moves = {tag: samples for tag, samples in moves.items() if samples.size}
    first_move = min(int(samples[0]) for samples in moves.values())
    first = max(0, first_move - REST_SAMPLES)
    rest = first_move - first
    outputs = {tag: _bridged(y[first:], tag, experiment) for tag, y in experiment.outputs.items()}
    inputs = {tag: u[first:] for tag, u in experiment.inputs.items()}
    length = len(next(iter(inputs.values())))
    if delay > length / 2:
        raise IdentificationError(
            f"not enough data: {experiment.name} is under two dead times long"
        )
    # A short stretch may be a mere lull between two moves, or the dead time after one.
    holds = np.diff(np.unique(np.concatenate(list(moves.values()))))
    usual_hold = min(float(np.median(holds)), REST_SAMPLES - 1) if holds.size else 0
    is_long = first_move >= _MIN_AT_REST + delay and first_move > usual_hold
    at_rest = is_long and all(_is_steady(y, rest) for y in outputs.values())
    if at_rest:
        inputs = {tag: np.pad(u, (delay, 0), mode="edge")[:length] for tag, u in inputs.items()}
    else:
        first, length = first + delay, length - delay
        inputs = {tag: u[:length] for tag, u in inputs.items()}
        outputs = {tag: y[delay:] for tag, y in outputs.items()}

    split = length - int(validation * length)
    felt = [samples - first + delay for samples in moves.values()]
    if any(each[0] >= split for each in felt) or all(each[-1] < split for each in felt):
        split = length
    levels = {tag: float(y[: rest if at_rest else split].mean()) for tag, y in outputs.items()}
    for tag, u in inputs.items():
        levels[tag] = float(u[0] if at_rest or tag not in moves else u[:split].mean())
    return Deviations(
        first,
        split,
        at_rest,
        levels,
        {tag: inputs[tag] for tag in moves},
        {tag: y - levels[tag] for tag, y in outputs.items()},
    )


def _bridged(values: Array, tag: str, experiment: Experiment) -> Array:
    good = np.flatnonzero(np.isfinite(values))
    if len(good) < len(values) / 2:
        raise IdentificationError(f"{experiment.name}: most samples of {tag} are Bad")
    return np.interp(np.arange(len(values)), good, values[good])


def _is_steady(values: Array, rest: int) -> bool:
    """Whether the first ``rest`` values are flat, beside both their noise and what follows."""
    before, half = values[:rest], rest // 2
    drift = abs(before[:half].mean() - before[-half:].mean())
    # From second differences, which a smooth transient hardly affects.
    noise = np.median(np.abs(np.diff(before, 2))) / (0.6745 * np.sqrt(6))
    return bool(drift <= max(5 * noise * np.sqrt(2 / half), 0.01 * np.ptp(values)))
