"""Iterative nonlinear model predictive control (INMPC)."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from plantloop.controllers.common.settings import Horizon, MaxChange, PerActuator, Pole
from plantloop.controllers.mpc.batch import learning
from plantloop.controllers.mpc.batch.base import BatchPredictiveLaw
from plantloop.controllers.mpc.batch.learning import RunningBatch, StoredBatch
from plantloop.controllers.mpc.batch.memory import MemoryFormat
from plantloop.controllers.mpc.batch.planner import BatchPrediction
from plantloop.controllers.mpc.batch.settings import BatchSettings, ControlHorizon
from plantloop.core.arrays import Array
from plantloop.core.errors import DivergenceError, ScenarioError
from plantloop.core.law import Sample
from plantloop.core.plan import Context

PRESETS = {"paper": (5, 1), "long": (12, 3), "unit": (1, 1)}
"""The prediction and control horizons. The paper's table has the first, and its text the last."""


class InmpcSettings(BatchSettings):
    """The horizons and the learning. ``move_weights`` weight the change from the stored batch.

    Attributes:
        preset: Gives the horizons that are not set.
        prediction_horizon: P, in samples after each measurement's delay.
        control_horizon: M, the number of planned moves.
        batch_limits: Each actuator's greatest change from the stored batch; by default none.
        roll_off: The pole of the filter on the innovation b; 0 for none.
        smoothing: Whether a batch is smoothed before it is stored. If not, a ripple grows.
    """

    preset: Literal["paper", "long", "unit"] = "paper"
    prediction_horizon: Horizon | None = None
    control_horizon: ControlHorizon | None = None
    batch_limits: PerActuator[MaxChange] | None = None
    roll_off: Pole = 0.1
    smoothing: bool = True


class Inmpc(BatchPredictiveLaw):
    """Iterative nonlinear MPC, which learns from batch to batch (Cueli and Bordons 2005).

    The law stores the last batch's inputs ū, and its residuals n̄ = reading - model. It plans a
    change z from ū, whose last value is held to the end of the horizon::

        readings = the nonlinear model run on under ū  +  n̄  +  b  +  G·z
        b = roll_off·b + (1 - roll_off)·(the present residual - n̄)

    G comes from the model linearised along the stored batch. So n̄ predicts what repeats in
    each batch, and b carries what is new. J. R. Cueli and C. Bordons, "Iterative Nonlinear
    Control of a Semibatch Reactor. Stability Analysis", IEEE CDC (2005).
    """

    Settings = InmpcSettings
    settings: InmpcSettings

    def __init__(self, settings: InmpcSettings, context: Context) -> None:
        horizon, moves = PRESETS[settings.preset]
        horizon = settings.prediction_horizon or horizon
        moves = settings.control_horizon or min(moves, horizon)
        super().__init__(settings, context, horizon, moves)
        self._reach = np.array(settings.batch_limits or [math.inf] * len(settings.actuators))
        self._format = MemoryFormat(self._model, self._actuators, self._delays, self._moves)
        inputs = np.tile(np.clip(self._initial, *self._tuning.limits.T), (self._moves, 1))
        residuals = np.zeros((self._moves + 1, len(settings.measurements)))
        try:
            self._stored = StoredBatch.of(self._model, inputs, residuals)
        except DivergenceError as error:
            problem = f"diverges with the actuators at their initial values: {error}"
            raise ScenarioError(problem, "model") from error
        self._batch: RunningBatch | None = None
        self._bias = np.zeros(len(settings.measurements))
        self._taking_over = False
        self._guessed = False

    def prepare(self, batch: int) -> Mapping[str, Sequence[Sequence[float]]]:
        self._batch = None
        return super().prepare(batch)

    def start(self, sample: Sample) -> None:
        super().start(sample)
        self._join(sample)
        self._bias = np.zeros_like(self._bias)
        self._taking_over = sample.index > 0

    def follow(self, sample: Sample) -> None:
        with suppress(DivergenceError), np.errstate(over="ignore", invalid="ignore"):
            self._observe(self._join(sample), sample)

    def end_batch(self, sample: Sample, complete: bool) -> None:
        batch = self._batch
        if not complete or self._fell_back or self._guessed or batch is None:
            return
        try:
            batch.observe(self._moves, self._applied(sample), self._measured(sample))
            records = [batch.inputs, batch.residuals()]
            if self.settings.smoothing:
                records = [learning.smooth(each) for each in records]
            self._stored = StoredBatch.of(self._model, *records)
        except DivergenceError as error:
            self.note(f"the model diverged under this batch's inputs: {error}; nothing is learnt")

    def export_memory(self) -> Mapping[str, Any]:
        return self._format.dump(self._stored)

    def import_memory(self, memory: Mapping[str, Any]) -> None:
        self._stored = self._format.load(memory)

    def _join(self, sample: Sample) -> RunningBatch:
        if self._batch is None:
            # Actuators still at their initial values have not been moved in this batch.
            unmoved = np.array_equal(self._applied(sample), self._initial)
            self._guessed = sample.index > 0 and not unmoved
            since = self._guess_last_move(sample) if self._guessed else 0
            self._batch = RunningBatch(self._model, self._stored, self._delays, since)
        return self._batch

    def _observe(self, batch: RunningBatch, sample: Sample) -> Array:
        return batch.observe(self._index(sample), self._applied(sample), self._measured(sample))

    def _guess_last_move(self, sample: Sample) -> int:
        """Return the sample since which the inputs in force have most likely been held.

        A new process must assume that its predecessor repeated the stored batch. The readings
        tell for how long the plant has since been at, say, its safe values. Without this
        estimate the model's state is far off, and the temperature of a reactor overshoots.
        """
        index = self._index(sample)

        def mismatch(since: int) -> float:
            batch = RunningBatch(self._model, self._stored, self._delays, since)
            try:
                innovation = self._observe(batch, sample)
            except DivergenceError:
                return math.inf
            return math.hypot(*(innovation * np.sqrt(self._tuning.output_weights)))

        return min((index - held for held in learning.candidate_hold_times(index)), key=mismatch)

    def _predict(self, sample: Sample, horizon: int, moves: int) -> BatchPrediction:
        assert self._batch is not None
        innovation = self._observe(self._batch, sample)
        pole = 0.0 if self._taking_over else self.settings.roll_off
        self._bias = pole * self._bias + (1 - pole) * innovation
        self._taking_over = False

        index = self._index(sample)
        inputs = self._stored.trajectory.inputs[index : index + horizon]
        modelled = self._model.run(inputs, index, self._batch.state).outputs[1:]
        readings = np.arange(index + 1, index + horizon + 1)[:, None] + self._delays
        repeated = np.take_along_axis(self._stored.residuals, readings.clip(0, self._moves), axis=0)
        return BatchPrediction(
            free=modelled + repeated + self._bias,
            dynamic=self._stored.linearisation.dynamic_matrix(index, horizon, moves),
            base=inputs[:moves],
            weighted=np.eye(moves),
            reach=self._reach,
        )
