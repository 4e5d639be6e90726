"""The base of ``inmpc`` and ``batch_mpc``: everything but the prediction."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from plantloop.controllers.common.limits import limits_of_each
from plantloop.controllers.common.rounding import RoundingCarry
from plantloop.controllers.mpc.batch.planner import BatchPlanner, BatchPrediction, BatchTuning
from plantloop.controllers.mpc.batch.settings import BatchSettings
from plantloop.core.arrays import Array
from plantloop.core.errors import DivergenceError, ScenarioError
from plantloop.core.law import Law, Sample
from plantloop.core.plan import Context, Wiring
from plantloop.core.signals import Signal
from plantloop.models.nominal import NominalModel, model_signal
from plantloop.models.ode_model import OdeModel

MAX_MOVES = 2000


class BatchPredictiveLaw(Law):
    """Plans the moves of a batch from a subclass's prediction, and falls back to safe values.

    At move i, a measurement that is d samples late in the law's model is predicted at readings
    i + d + 1 to i + d + P, and compared with its set point at samples i + 1 to i + P. Readings
    after the end of the batch do not count.
    """

    settings: BatchSettings

    def __init__(
        self, settings: BatchSettings, context: Context, horizon: int, control_horizon: int
    ) -> None:
        super().__init__(settings, context)
        if control_horizon > horizon:
            problem = f"must be at most the prediction horizon, {horizon}"
            raise ScenarioError(problem, "control_horizon")
        self._horizons = horizon, control_horizon
        self._moves = _moves_in_a_batch(context)
        self._actuators = [context.outputs[tag] for tag in settings.actuators]
        self._setpoints = settings.setpoints or settings.measurements
        self._tuning = _tuning(settings, self._actuators)
        self._initial = np.array([signal.initial for signal in self._actuators], dtype=float)

        model = settings.build_model()
        _check_tags(model, [*context.measurements.values(), *self._actuators])
        own = {signal.tag: signal for signal in model.signals}
        self._delays = [_delay_in_samples(own[tag], context) for tag in settings.measurements]
        for tag, signal in context.measurements.items():
            if signal.delay and not math.isclose(signal.delay, own[tag].delay):
                self.note(
                    f"{tag} is {own[tag].delay:g} s late in the law's model, "
                    f"but the plant declares {signal.delay:g} s"
                )
        self._carry = RoundingCarry(self._actuators, self._tuning.limits.tolist())
        self._model = NominalModel(
            model, settings.measurements, settings.actuators, context.sample_time
        )
        self._planner = BatchPlanner(self._tuning)
        self._fell_back = False

    @classmethod
    def wiring(cls, settings: BatchSettings) -> Wiring:
        setpoints = dict.fromkeys(settings.setpoints or settings.measurements)
        return Wiring(settings.measurements, list(setpoints), settings.actuators)

    def prepare(self, batch: int) -> Mapping[str, Sequence[Sequence[float]]]:
        self._planner = BatchPlanner(self._tuning)
        self._fell_back = False
        return {}

    def start(self, sample: Sample) -> None:
        self._carry.start()

    def step(self, sample: Sample) -> Mapping[str, float]:
        # An overflow that matters is caught later, as a plan that is not finite.
        with np.errstate(over="ignore", invalid="ignore"):
            try:
                move = self._first_move(sample)
            except DivergenceError as error:
                return self._fall_back(f"the model diverged: {error}")
        if move is None:
            return self._fall_back("the quadratic program was not solved")
        return self._carry.outputs(move.tolist(), sample.applied)

    @abstractmethod
    def _predict(self, sample: Sample, horizon: int, moves: int) -> BatchPrediction:
        """Take in the sample, and predict ``horizon`` readings after each measurement's delay."""

    def _first_move(self, sample: Sample) -> Array | None:
        index = self._index(sample)
        horizon, moves = (min(length, self._moves - index) for length in self._horizons)
        prediction = self._predict(sample, horizon, moves)
        ahead = np.arange(index + 1, index + horizon + 1)
        targets = [
            [sample.setpoint_at(name, time) for name in self._setpoints]
            for time in (ahead * self.context.sample_time).tolist()
        ]
        counted = ahead[:, None] + self._delays <= self._moves
        previous = self._applied(sample) if index else None
        return self._planner.first_move(prediction, np.array(targets), counted, previous)

    def _fall_back(self, reason: str) -> dict[str, float]:
        self._fell_back = True
        self._carry.start()
        self.note(f"{reason}; the actuators go to their safe values")
        return {signal.tag: signal.safe for signal in self._actuators}

    def _index(self, sample: Sample) -> int:
        """Return the index in the law's own samples, which ``every`` makes longer."""
        return round(sample.time / self.context.sample_time)

    def _measured(self, sample: Sample) -> Array:
        return np.array([sample.measurements[tag] for tag in self.settings.measurements])

    def _applied(self, sample: Sample) -> Array:
        return np.array([sample.applied[tag] for tag in self.settings.actuators], dtype=float)


def _whole_samples(seconds: float, context: Context) -> int | None:
    ratio = seconds / context.sample_time
    return round(ratio) if math.isclose(ratio, round(ratio), rel_tol=1e-9) else None


def _moves_in_a_batch(context: Context) -> int:
    if context.duration is None:
        raise ScenarioError("this law controls a batch, so it needs clock.duration")
    moves = _whole_samples(context.duration, context)
    if moves is None:
        problem = f"the batch, {context.duration:g} s, must be a whole number of this law's samples"
        raise ScenarioError(f"{problem} of {context.sample_time:g} s", "every")
    if moves > MAX_MOVES:
        raise ScenarioError(f"a batch has {moves} moves; the limit is {MAX_MOVES}")
    return moves


def _delay_in_samples(signal: Signal, context: Context) -> int:
    # The delay is not rounded: a learning law can diverge if it underestimates a delay.
    delay = _whole_samples(signal.delay, context)
    late = f"{signal.tag} is {signal.delay:g} s late"
    if delay is None:
        problem = f"which must be a whole number of this law's samples of {context.sample_time:g} s"
        raise ScenarioError(f"{late}, {problem}", "measurements")
    if context.duration is not None and signal.delay >= context.duration:
        raise ScenarioError(f"{late}, so no move shows in it within the batch", "measurements")
    return delay


def _tuning(settings: BatchSettings, actuators: Sequence[Signal]) -> BatchTuning:
    unlimited = [[-math.inf, math.inf] for _ in settings.measurements]
    return BatchTuning(
        output_weights=np.array(settings.output_weights),
        move_weights=np.array(settings.move_weights),
        output_limits=np.array(settings.output_limits or unlimited),
        limits=np.array(limits_of_each(actuators, settings.limits), dtype=float),
        move_limits=np.array(settings.move_limits or [math.inf] * len(actuators)),
    )


def _check_tags(model: OdeModel, wired: Sequence[Signal]) -> None:
    for signal in wired:
        if signal.kind == "setpoint":
            problem = f"'{signal.tag}' is a set point, which has no safe value to fall back to"
            raise ScenarioError(problem, "actuators")
        unit = model_signal(model, signal.kind, signal.tag).unit
        if unit and signal.unit and unit != signal.unit:
            problem = f"has {signal.tag} in {unit}, but the plant has it in {signal.unit}"
            raise ScenarioError(problem, "model")
