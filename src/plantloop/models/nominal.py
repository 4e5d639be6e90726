"""A law's own copy of a plant's equations, sampled, run over a batch and linearised along it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from plantloop.core.arrays import Array
from plantloop.core.errors import DivergenceError
from plantloop.core.signals import BadQuality
from plantloop.models.integration import integrate
from plantloop.models.ode_model import OdeModel

# Relative to a quantity's size. Smaller steps would magnify the integrator's error.
_DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True)
class Trajectory:
    """A model's run over N moves.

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
    """δx(k+1) = A(k)·δx(k) + B(k)·δu(k) and δy(k+1) = C(k)·δx(k+1), for each move k of a course.

    Attributes:
        transition: A, shape (N, states, states).
        forcing: B, shape (N, states, inputs).
        observation: C, shape (N, outputs, states).
    """

    transition: Array
    forcing: Array
    observation: Array

    def dynamic_matrix(self, first: int, prediction_horizon: int, control_horizon: int) -> Array:
        """Return how P predictions respond to δu at M moves from ``first`` on, the last one held.

        Returns:
            Shape (outputs·P, inputs·M), stacked output by output and input by input.
        """
        _, states, inputs = self.forcing.shape
        sensitivity = np.zeros((states, inputs * control_horizon))
        rows = []
        for ahead in range(prediction_horizon):
            move, acting = first + ahead, min(ahead, control_horizon - 1)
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
        self,
        model: OdeModel,
        measurements: Sequence[str],
        actuators: Sequence[str],
        sample_time: float,
    ) -> None:
        self._model = model
        self._measurements = measurements
        self._actuators = actuators
        self._sample_time = sample_time
        inputs = {signal.tag: signal for signal in model.signals if signal.kind != "measurement"}
        self._resting = {tag: float(signal.initial) for tag, signal in inputs.items()}
        self._ranges = np.array([inputs[tag].range for tag in actuators], dtype=float)
        model.reset(1)
        model.apply(self._resting)
        self.initial_state = np.array(model.initial_state(), dtype=float)

    def run(self, inputs: Array, first: int = 0, state: Array | None = None) -> Trajectory:
        """Make moves ``first``, ``first + 1``, ... from ``state``, by default the initial one."""
        states = [(self.initial_state if state is None else state).tolist()]
        for move, held in enumerate(inputs.tolist(), first):
            states.append(self._advance(move, states[-1], held))
        return Trajectory(
            inputs, _finite(states), _finite([self._observe(each) for each in states])
        )

    def linearise(self, course: Trajectory) -> Linearisation:
        """Take central differences along a whole batch.

        They are one-sided where a step would take an input out of its range or a state across
        zero, since the equations need not hold there.
        """
        states, inputs = course.states, course.inputs
        state_step, input_step = _difference_step(states), _difference_step(inputs)
        under, over = states - state_step, states + state_step
        under = np.where(states >= 0, np.maximum(under, 0), under)
        less = np.clip(self._ranges[:, 0], inputs - input_step, inputs)
        more = np.clip(self._ranges[:, 1], inputs, inputs + input_step)
        size = states.shape[1]

        def slopes(move: int) -> Array:
            return _jacobian(
                lambda point: self._advance(move, point[:size], point[size:]),
                np.concatenate((states[move], inputs[move])),
                np.concatenate((under[move], less[move])),
                np.concatenate((over[move], more[move])),
            )

        both = np.array([slopes(move) for move in range(len(inputs))])
        observation = [
            _jacobian(self._observe, *points)
            for points in zip(states[1:], under[1:], over[1:], strict=True)
        ]
        return Linearisation(both[:, :, :size], both[:, :, size:], np.array(observation))

    def _advance(self, move: int, state: Sequence[float], held: Sequence[float]) -> Sequence[float]:
        model, period = self._model, self._sample_time
        inputs = self._resting | dict(zip(self._actuators, held, strict=True))
        try:
            model.apply(inputs)  # a model may work out there what its equations need
            return integrate(
                lambda time, values: model.derivatives(time, values, inputs),
                move * period,
                state,
                period,
                model.max_step,
            )
        except ValueError as error:
            raise DivergenceError(f"its equations are not defined there: {error}") from error
        finally:
            model.apply(self._resting)

    def _observe(self, state: Sequence[float]) -> Sequence[float]:
        try:
            outputs = self._model.outputs(state)
        except (ArithmeticError, ValueError) as error:
            raise DivergenceError(f"its outputs are not defined there: {error}") from error
        values = (outputs[tag] for tag in self._measurements)
        return [np.nan if isinstance(value, BadQuality) else value for value in values]


def as_read(outputs: Array, delays: Sequence[int]) -> Array:
    """Return outputs of shape (N + 1, outputs) as sensors this many samples late show them."""
    earlier = np.maximum(np.arange(len(outputs))[:, None] - delays, 0)
    return np.take_along_axis(outputs, earlier, axis=0)


def _finite(rows: Sequence[Sequence[float]]) -> Array:
    table = np.array(rows, dtype=float)
    if not np.isfinite(table).all():
        raise DivergenceError("its values are no longer finite")
    return table


def _difference_step(course: Array) -> Array:
    size = np.abs(course).max(axis=0)
    return _DIFFERENCE_STEP * np.where(size > 0, size, 1.0)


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
