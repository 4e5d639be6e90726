"""Fits every channel of an ARX or NARIMAX model, and searches for the inputs' exponents."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from plantloop.controllers.identification.experiment import Deviations
from plantloop.controllers.identification.model import Array, Input, Polynomials
from plantloop.controllers.identification.polynomial import Response
from plantloop.controllers.identification.regression import (
    is_stable,
    projection,
    simulate,
    unknown_past,
)

_MOST_SWEEPS = 30
_SETTLED = 1e-4

Channels = dict[str, Polynomials]
"""The channels to one output, by input."""


class Predictor:
    """Simulates the experiments' outputs from their inputs alone.

    ``memory`` is the length of a finite impulse response. Without a rest, so many samples at the
    start cannot be predicted.

    Attributes:
        fitted: The samples of each experiment that are predicted, and not held out.
    """

    def __init__(
        self, data: Sequence[Deviations], scalings: Mapping[str, Input], memory: int = 0
    ) -> None:
        self.data = data
        self.fitted = [
            slice(0 if each.at_rest else min(memory, each.split - 1), each.split) for each in data
        ]
        self._recursive = not memory
        self.inputs = [
            {tag: each.input(tag, scalings[tag]) for tag in each.inputs} for each in data
        ]

    def parts(self, index: int, output: str, channels: Channels) -> tuple[dict[str, Array], float]:
        """Return each channel's part of an output in one experiment, and the output's offset.

        Without a rest, offset and initial states are estimated, from the fitted samples only.
        """
        each, inputs = self.data[index], self.inputs[index]
        parts = {tag: simulate(channels[tag], inputs[tag]) for tag in inputs if tag in channels}
        if each.at_rest:
            return parts, 0.0
        measured, rows = each.outputs[output], self.fitted[index]
        pasts = {
            tag: unknown_past(channels[tag], len(measured)) for tag in parts if self._recursive
        }
        columns = np.column_stack([np.ones(len(measured)), *pasts.values()])
        weights = projection(columns[rows], (measured - sum(parts.values()))[rows])
        start = 1
        for tag, past in pasts.items():
            parts[tag] += past @ weights[start : start + past.shape[1]]
            start += past.shape[1]
        return parts, float(weights[0])

    def error(self, output: str, channels: Channels, tag: str | None = None) -> float:
        """Return the fitted samples' squared error; with a tag, where that input moves."""
        total = 0.0
        for index, each in enumerate(self.data):
            if tag is None or tag in each.inputs:
                parts, offset = self.parts(index, output, channels)
                error = (each.outputs[output] - sum(parts.values()) - offset)[self.fitted[index]]
                total += float(error @ error)
        return total


def fit_output(
    predictor: Predictor, output: str, fit: Callable[[Sequence[Response]], Polynomials]
) -> Channels:
    """Return the stable channels to one output.

    Where inputs move at once, each channel is fitted in turn to what the others leave unexplained,
    until the error settles.
    """
    tags = list(dict.fromkeys(tag for inputs in predictor.inputs for tag in inputs))
    at_once = any(len(inputs) > 1 for inputs in predictor.inputs)
    channels: Channels = {}
    sweeps: list[tuple[float, Channels]] = []
    for _ in range(_MOST_SWEEPS if at_once else 1):
        for tag in tags:
            if is_stable(channel := fit(_responses(predictor, output, channels, tag))):
                channels[tag] = channel
        sweeps.append((predictor.error(output, channels), dict(channels)))
        if len(sweeps) > 1 and abs(sweeps[-1][0] - sweeps[-2][0]) <= _SETTLED * sweeps[-1][0]:
            break
    return min(sweeps, key=lambda sweep: sweep[0])[1]


def _responses(predictor: Predictor, output: str, channels: Channels, tag: str) -> list[Response]:
    responses = []
    for index, (each, inputs) in enumerate(zip(predictor.data, predictor.inputs, strict=True)):
        if tag in inputs:
            parts, _ = predictor.parts(index, output, channels)
            left = each.outputs[output] - sum(part for other, part in parts.items() if other != tag)
            responses.append(Response(inputs[tag][: each.split], left[: each.split], each.at_rest))
    return responses


def explained(predictor: Predictor, output: str, channels: Channels, tag: str) -> float:
    """Return the share of an output's error, as a norm, that the channel from ``tag`` removes."""
    others = {other: channel for other, channel in channels.items() if other != tag}
    without = predictor.error(output, others, tag)
    return 1 - float(np.sqrt(predictor.error(output, channels, tag) / without)) if without else 0.0


def best_scaling(
    data: Sequence[Deviations],
    scalings: Mapping[str, Input],
    tag: str,
    candidates: Sequence[Input],
    output: str,
    channels: Channels,
    fit: Callable[[Sequence[Response]], Polynomials],
) -> Input:
    """Return the candidate for one input whose stable channel simulates ``output`` best."""
    left = _responses(Predictor(data, scalings), output, channels, tag)
    errors = []
    for candidate in candidates:
        predictor = Predictor(data, {**scalings, tag: candidate})
        inputs = [each[tag] for each in predictor.inputs if tag in each]
        channel = fit(
            [
                each._replace(input=v[: len(each.output)])
                for each, v in zip(left, inputs, strict=True)
            ]
        )
        if is_stable(channel):
            errors.append((predictor.error(output, {**channels, tag: channel}, tag), candidate))
    return min(errors, key=lambda each: each[0])[1] if errors else scalings[tag]
