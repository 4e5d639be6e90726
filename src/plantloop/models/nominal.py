"""The nominal model: a law's own copy of a plant, run over a batch and linearised along it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from plantloop.core.arrays import Array
from plantloop.core.errors import DivergenceError, ScenarioError, suggest
from plantloop.core.plant import Plant
from plantloop.core.signals import BadQuality, Signal
from plantloop.models.integration import integrate
from plantloop.models.ode_model import OdeModel

# Relative to a quantity's size. Smaller steps would magnify the integrator's error.
_DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True)
class Trajectory:
    """A model's simulated response to a sequence of N control moves.

    Attributes:
        inputs: Shape (N, inputs); each is held for one sample.
        states: Shape (N + 1, states).
        outputs: Shape (N + 1, outputs), without the sensors' delays.
    """

    inputs: Array
    states: Array
    outputs: Array


@dataclass(frozen=True)
class Linearisation:
    """δx(k+1) = A(k)·δx(k) + B(k)·δu(k) and δy(k+1) = C(k)·δx(k+1), at each move k.

    Attributes:
        transition: A, shape (N, states, states).
        forcing: B, shape (N, states, inputs).
        observation: C, shape (N, outputs, states).
    """

    transition: Array
    forcing: Array
    observation: Array

    def dynamic_matrix(self, first: int, prediction_horizon: int, control_horizon: int) -> Array:
        """Return the response of P predictions to δu at M moves from ``first``, the last held.

        Returns:
            Shape (outputs·P, inputs·M), stacked output by output and input by input.
        """
        _, states, inputs = self.forcing.shape
        sensitivity = np.zeros((states, inputs * control_horizon))
        rows = []
        for move in range(first, first + prediction_horizon):
            acting = min(move - first, control_horizon - 1)
            sensitivity = self.transition[move] @ sensitivity
            sensitivity[:, acting::control_horizon] += self.forcing[move]
            rows.append(self.observation[move] @ sensitivity)
        return np.stack(rows, axis=1).reshape(-1, inputs * control_horizon)


class NominalModel:
    """An OdeModel in discrete time, reduced to the tags that a law reads and writes.

    Its other actuators and its disturbances stay at their initial values. Every method raises
    DivergenceError where the equations have no finite solution.
    """

    def __init__(
        self, model: OdeModel, measurements: list[str], actuators: list[str], sample_time: float
    ) -> None:
        self._model = model
        self.measurements = measurements
        self.actuators = actuators
        self.sample_time = sample_time
        self._initial_inputs = _initial_inputs(model)
        self._ranges = np.array([model_signal(model, "actuator", tag).range for tag in actuators])
        model.reset(1)
        model.apply(self._initial_inputs)
        self.initial_state = np.array(model.initial_state(), dtype=float)

    def run(self, inputs: Array, first: int = 0, state: Array | None = None) -> Trajectory:
        """Make moves ``first``, ``first + 1``, ... from ``state``, by default the initial one."""
        states = [(self.initial_state if state is None else state).tolist()]
        for move, held in enumerate(inputs.tolist(), first):
            states.append(self._advance(move, states[-1], held))
        return Trajectory(inputs, _finite(states), _finite(list(map(self._observe, states))))

    def linearise(self, trajectory: Trajectory) -> Linearisation:
        """Take central differences along a whole batch.

        They are one-sided where a step would take an input out of its range or a state across
        zero, since the equations need not hold there.
        """
        states = trajectory.states
        under, over = _perturbed(states)
        under = np.where(states >= 0, np.maximum(under, 0), under)
        inputs = trajectory.inputs
        less, more = _perturbed(inputs)
        less = np.clip(self._ranges[:, 0], less, inputs)
        more = np.clip(self._ranges[:, 1], inputs, more)
        size = states.shape[1]

        def slopes(move: int) -> Array:
            pairs = ((states, inputs), (under, less), (over, more))
            points = (np.concatenate((x[move], u[move])) for x, u in pairs)
            return _jacobian(lambda point: self._advance(move, point[:size], point[size:]), *points)

        both = np.array([slopes(move) for move in range(len(inputs))])
        ends = zip(states[1:], under[1:], over[1:], strict=True)
        observation = [_jacobian(self._observe, *points) for points in ends]
        return Linearisation(both[:, :, :size], both[:, :, size:], np.array(observation))

    def _advance(self, move: int, state: Sequence[float], held: Sequence[float]) -> Sequence[float]:
        model = self._model
        inputs = self._initial_inputs | dict(zip(self.actuators, held, strict=True))
        try:
            model.apply(inputs)  # a model may precompute terms of its equations there
            return integrate(
                lambda time, values: model.derivatives(time, values, inputs),
                move * self.sample_time,
                state,
                self.sample_time,
                model.max_step,
            )
        except ValueError as error:
            raise DivergenceError(f"its equations are not defined there: {error}") from error
        finally:
            model.apply(self._initial_inputs)

    def _observe(self, state: Sequence[float]) -> Sequence[float]:
        try:
            outputs = self._model.outputs(state)
        except (ArithmeticError, ValueError) as error:
            raise DivergenceError(f"its outputs are not defined there: {error}") from error
        values = (outputs[tag] for tag in self.measurements)
        return [np.nan if isinstance(value, BadQuality) else value for value in values]


def run_profile(
    model: Plant, actuator: str, measurement: str, edges: list[float], profile: list[float]
) -> list[float]:
    """Run a batch on any plant model, and return the measurement at the end of each interval.

    The actuator holds each value of ``profile`` between two ``edges`` (s). The other inputs stay
    at their initial values.

    Raises:
        ValueError: The measurement is Bad or not finite.
    """
    inputs = _initial_inputs(model)
    outputs = []
    model.reset(1)
    for (start, end), value in zip(pairwise(edges), profile, strict=True):
        model.apply(inputs | {actuator: value})
        samples = max(1, round((end - start) / model.sample_time))
        for _ in range(samples):
            model.advance((end - start) / samples)
        reading = model.measure()[measurement]
        if isinstance(reading, BadQuality) or not np.isfinite(float(reading)):
            raise ValueError(f"the nominal model gives no {measurement} at {end:g} s")
        outputs.append(float(reading))
    return outputs


def model_signal(model: Plant, kind: str, tag: str, key: str = "model") -> Signal:
    """Return the model's signal of this kind and tag, or raise ScenarioError for ``key``."""
    signals = {each.tag: each for each in model.signals if each.kind == kind}
    if tag not in signals:
        raise ScenarioError(f"the model has no {kind} '{tag}'; {suggest(tag, signals)}", key)
    return signals[tag]


def as_read(outputs: Array, delays: Sequence[int]) -> Array:
    """Return outputs of shape (N + 1, outputs), each delayed by its sensor's ``delays`` samples."""
    earlier = np.maximum(np.arange(len(outputs))[:, None] - delays, 0)
    return np.take_along_axis(outputs, earlier, axis=0)


def _initial_inputs(model: Plant) -> dict[str, float]:
    return {each.tag: float(each.initial) for each in model.signals if each.kind != "measurement"}


def _finite(rows: Sequence[Sequence[float]]) -> Array:
    table = np.array(rows, dtype=float)
    if not np.isfinite(table).all():
        raise DivergenceError("its values are no longer finite")
    return table


def _perturbed(values: Array) -> tuple[Array, Array]:
    """Return the values one difference step lower, and one higher."""
    size = np.abs(values).max(axis=0)
    step = _DIFFERENCE_STEP * np.where(size > 0, size, 1.0)
    return values - step, values + step


def _jacobian(
    function: Callable[[Sequence[float]], Sequence[float]], point: Array, under: Array, over: Array
) -> Array:
    """Return slopes of shape (results, n), with one entry at a time moved from under to over."""
    one_at_a_time = np.eye(len(point), dtype=bool)
    low, high = (
        _finite([function(moved) for moved in np.where(one_at_a_time, end, point).tolist()])
        for end in (under, over)
    )
    slopes: Array = (high - low).T / (over - under)
    return slopes
