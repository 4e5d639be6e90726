"""A 2-3-1 network that predicts the next temperature, trained by an extended Kalman filter.

After R. Kamesh and K. Y. Rani, IEEE Transactions on Neural Networks and Learning Systems (2017),
doi 10.1109/TNNLS.2016.2614878, equations 1 to 9. The paper gives no scaling or initial weights.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from plantloop.controllers.estimators.ekf import kalman_update
from plantloop.core.arrays import Array
from plantloop.core.settings import NonNegative, Positive, Settings, Span

_SCALED_SPAN = 10  # the inputs' range maps onto ±5
_HIDDEN_BIASES = (-1.0, 0.0, 1.0)
_INITIAL_INPUT_WEIGHTS = (0.099, 0.001)  # small, so that the hidden units start nearly linear


class NetworkSettings(Settings):
    """The network's scaling and its filter. Variances are in units of the scaled output.

    Attributes:
        input_range: The temperatures that map onto -5 and 5 at both inputs.
        output_range: The temperatures that the output's 0 and 1 stand for. A range several
            times wider than ``input_range`` keeps the output unit nearly linear.
        initial_covariance: p0, the variance of each weight at the start of a batch.
        process_noise: q, the variance that each weight gains per sample.
        measurement_noise: r, the variance of the measurement.
    """

    input_range: Span
    output_range: Span
    initial_covariance: NonNegative
    process_noise: NonNegative
    measurement_noise: Positive

    @model_validator(mode="after")
    def _output_covers_input(self) -> Self:
        low, high = self.input_range
        lowest, highest = self.output_range
        if not -math.inf < lowest <= low < high <= highest < math.inf:
            raise ValueError("output_range must be finite, and must contain input_range")
        return self


class NetworkForecast(NamedTuple):
    """The outputs 1, 2, ... samples ahead for a constant input, and their derivatives by it."""

    outputs: list[float]
    sensitivities: list[float]


def _logistic(value: float) -> float:
    return 0.5 + 0.5 * math.tanh(value / 2)  # unlike exp, tanh cannot overflow


class NeuralNetwork:
    """y(k+1) = NN(y(k), u(k)), with logistic units. It starts near 0.99·y + 0.01·u.

    Attributes:
        weights: 13 numbers: for each hidden unit its weight on y, its weight on u, its bias and
            its weight in the output unit; then the output unit's bias.
        bias: The prediction error that remained after the last update; forecasts add it.
    """

    def __init__(self, settings: NetworkSettings) -> None:
        self._settings = settings
        low, high = settings.input_range
        self._centre = (low + high) / 2
        self._scale = _SCALED_SPAN / (high - low)
        self._floor = settings.output_range[0]
        self._span = settings.output_range[1] - self._floor
        self.weights = self._initial_weights()
        self.bias = 0.0
        self._identity = np.eye(len(self.weights))
        self._covariance = settings.initial_covariance * self._identity

    def _initial_weights(self) -> list[float]:
        """Make the centre of the range a steady state, with a static gain of 1."""
        hidden = [_logistic(bias) for bias in _HIDDEN_BIASES]
        level = (self._centre - self._floor) / self._span
        hidden_slope = sum(h * (1 - h) for h in hidden) * sum(_INITIAL_INPUT_WEIGHTS) * self._scale
        outgoing = 1 / (self._span * level * (1 - level) * hidden_slope)
        units = [w for bias in _HIDDEN_BIASES for w in (*_INITIAL_INPUT_WEIGHTS, bias, outgoing)]
        return [*units, math.log(level / (1 - level)) - outgoing * sum(hidden)]

    def forecast(self, output: float, held_input: float, steps: int) -> NetworkForecast:
        """Run the network on its own predictions, from the measured ``output``.

        The sensitivity follows g(m) = ∂NN/∂y·g(m-1) + ∂NN/∂u from g(0) = 0.
        """
        # A controller calls this dozens of times per sample, so it is unrolled, on plain floats.
        y1, u1, b1, v1, y2, u2, b2, v2, y3, u3, b3, v3, v0 = self.weights
        centre = self._centre
        scale = self._scale
        span = self._span
        held = (held_input - centre) * scale
        b1 += u1 * held
        b2 += u2 * held
        b3 += u3 * held
        outputs = []
        sensitivities = []
        sensitivity = 0.0
        for _ in range(steps):
            scaled = (output - centre) * scale
            h1 = 0.5 + 0.5 * math.tanh(0.5 * (y1 * scaled + b1))
            h2 = 0.5 + 0.5 * math.tanh(0.5 * (y2 * scaled + b2))
            h3 = 0.5 + 0.5 * math.tanh(0.5 * (y3 * scaled + b3))
            level = 0.5 + 0.5 * math.tanh(0.5 * (v1 * h1 + v2 * h2 + v3 * h3 + v0))
            output = self._floor + span * level
            sensitivity = (span * scale * level * (1.0 - level)) * (
                v1 * h1 * (1.0 - h1) * (y1 * sensitivity + u1)
                + v2 * h2 * (1.0 - h2) * (y2 * sensitivity + u2)
                + v3 * h3 * (1.0 - h3) * (y3 * sensitivity + u3)
            )
            outputs.append(output + self.bias)
            sensitivities.append(sensitivity)
        return NetworkForecast(outputs, sensitivities)

    def linearise(self, inputs: Sequence[float]) -> tuple[float, Array]:
        """Return NN(y, u) without ``bias``, and its gradient by the weights, shape (13,)."""
        first, second = ((value - self._centre) * self._scale for value in inputs)
        total = self.weights[-1]
        gradient = []
        for unit in range(0, len(self.weights) - 1, 4):
            on_first, on_second, bias, outgoing = self.weights[unit : unit + 4]
            hidden = _logistic(on_first * first + on_second * second + bias)
            total += outgoing * hidden
            slope = outgoing * hidden * (1 - hidden)
            gradient += [slope * first, slope * second, slope, hidden]
        level = _logistic(total)
        output_slope = self._span * level * (1 - level)
        return self._floor + self._span * level, output_slope * np.array([*gradient, 1.0])

    def learn(self, inputs: Sequence[float], outcome: float) -> None:
        """Make one filter update, given that ``outcome`` was measured a sample after (y, u)."""
        predicted, gradient = self.linearise(inputs)
        noise = self._settings.measurement_noise * self._span**2
        covariance = self._covariance + self._settings.process_noise * self._identity
        cross, variance, self._covariance = kalman_update(covariance, gradient, noise)
        self.weights = (self.weights + cross * ((outcome - predicted) / variance)).tolist()
        self.bias = outcome - self.linearise(inputs)[0]
