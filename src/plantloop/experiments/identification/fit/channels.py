"""Fits every channel of an ARX or NARIMAX model, and searches for the inputs' exponents."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from plantloop.core.arrays import Array
from plantloop.experiments.identification.fit import regression
from plantloop.experiments.identification.fit.experiment import Deviations
from plantloop.experiments.identification.fit.polynomial import ChannelResponse, fit_arx
from plantloop.experiments.identification.fit.regression import free_responses, is_stable, simulate
from plantloop.models.identified import ModelInput, Polynomials

_MAX_SWEEPS = 30
_SETTLED = 1e-3
_JOINT_FITS = ((1, 0.9), (2, 0.9), (4, 0.9), (4, 0.97), (20, 0.0))  # order, prefilter

Channels = dict[str, Polynomials]
"""The channels to one output, by input."""

Fit = Callable[[list[ChannelResponse]], list[Polynomials]]


class ChannelFitter:
    """Fits channels to experiments, and judges them by simulating the outputs from the inputs.

    ``memory`` is the length of a finite impulse response. In an experiment that does not start at
    rest, that many samples at the start cannot be predicted.

    Attributes:
        fitted: The samples of each experiment that are predicted, and not held out.
    """

    def __init__(
        self, data: Sequence[Deviations], scalings: Mapping[str, ModelInput], memory: int = 0
    ) -> None:
        self.data = data
        self.fitted = [
            slice(0 if each.at_rest else min(memory, each.split - 1), each.split) for each in data
        ]
        self._scalings = dict(scalings)
        self._recursive = not memory
        self._inputs = [
            {tag: each.input(tag, scalings[tag]) for tag in each.inputs} for each in data
        ]

    def predict(self, index: int, output: str, channels: Channels) -> tuple[Array, float]:
        """Return an output's deviation in one experiment, and the offset that is part of it.

        Without a rest, offset and initial states are estimated, from the fitted samples only.
        """
        measured = self.data[index].outputs[output]
        moving = [(channels[tag], v) for tag, v in self._inputs[index].items() if tag in channels]
        forced = sum((simulate(channel, v) for channel, v in moving), 0 * measured)
        if self.data[index].at_rest:
            return forced, 0.0
        free = [free_responses(channel, len(measured)) for channel, _ in moving if self._recursive]
        columns = np.column_stack([np.ones(len(measured)), *free])
        rows = self.fitted[index]
        weights = regression.projection(columns[rows], (measured - forced)[rows])
        return forced + columns @ weights, float(weights[0])

    def error(self, output: str, channels: Channels, tag: str | None = None) -> float:
        """Return the fitted samples' squared error; with a tag, where that input moves."""
        total = 0.0
        for index, each in enumerate(self.data):
            if tag is None or tag in each.inputs:
                error = each.outputs[output] - self.predict(index, output, channels)[0]
                total += float(np.square(error[self.fitted[index]]).sum())
        return total

    def explained(self, output: str, channels: Channels, tag: str) -> float:
        """Return the share of an output's error, as a norm, that ``tag``'s channel removes."""
        others = {other: channel for other, channel in channels.items() if other != tag}
        without = self.error(output, others, tag)
        return 1 - float(np.sqrt(self.error(output, channels, tag) / without)) if without else 0.0

    def fit_output(self, output: str, fit: Fit) -> Channels:
        """Return the stable channels to one output.

        Where inputs move at once, each channel is fitted in turn to the part that the others leave
        unexplained, until the error settles.
        """
        tags = list(dict.fromkeys(tag for inputs in self._inputs for tag in inputs))
        at_once = any(len(inputs) > 1 for inputs in self._inputs)
        channels = self._first_guess(output, tags) if at_once else {}
        sweeps: list[tuple[float, Channels]] = []
        for _ in range(_MAX_SWEEPS if at_once else 1):
            for tag in tags:
                (channels[tag],) = fit(self._responses(output, channels, tag))
                if not is_stable(channels[tag]):
                    del channels[tag]
            sweeps.append((self.error(output, channels), dict(channels)))
            if len(sweeps) > 1 and sweeps[-1][0] >= (1 - _SETTLED) * sweeps[-2][0]:
                break
        return min(sweeps, key=lambda sweep: sweep[0])[1]

    def best_scaling(
        self, output: str, channels: Channels, tag: str, candidates: list[ModelInput], fit: Fit
    ) -> ModelInput:
        """Return the candidate for one input whose stable channel simulates ``output`` best."""
        left = self._responses(output, channels, tag)
        errors = []
        for candidate in candidates:
            trial = ChannelFitter(self.data, self._scalings | {tag: candidate})
            inputs = [each[tag] for each in trial._inputs if tag in each]
            pairs = zip(left, inputs, strict=True)
            (channel,) = fit([each._replace(inputs=[v[: len(each.output)]]) for each, v in pairs])
            if is_stable(channel):
                errors.append((trial.error(output, channels | {tag: channel}, tag), candidate))
        return min(errors, key=lambda each: each[0])[1] if errors else self._scalings[tag]

    def _first_guess(self, output: str, tags: Sequence[str]) -> Channels:
        """Divide an output among all the inputs by one joint fit, the best of a few orders.

        Without this guess, the first channel takes the others' effects for a drift, and the later
        sweeps do not correct it.
        """
        responses = [
            ChannelResponse(
                [inputs.get(tag, np.zeros(each.split))[: each.split] for tag in tags],
                each.outputs[output][: each.split],
                each.at_rest,
            )
            for each, inputs in zip(self.data, self._inputs, strict=True)
        ]
        fits = (fit_arx(responses, order, order, pole) for order, pole in _JOINT_FITS)
        guesses = [dict(zip(tags, each, strict=True)) for each in fits if is_stable(each[0])]
        return min(guesses, key=lambda guess: self.error(output, guess), default={})

    def _responses(self, output: str, channels: Channels, tag: str) -> list[ChannelResponse]:
        """Return the part of the output left to one input, in each experiment that moves it."""
        responses = []
        for index, (each, inputs) in enumerate(zip(self.data, self._inputs, strict=True)):
            if tag in inputs:
                left = each.outputs[output]
                if len(inputs) > 1:
                    left = left - self.predict(index, output, channels)[0]
                    left += simulate(channels[tag], inputs[tag]) if tag in channels else 0
                rows = slice(each.split)
                responses.append(ChannelResponse([inputs[tag][rows]], left[rows], each.at_rest))
        return responses
