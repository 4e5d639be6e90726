"""Linear model predictive control of a batch, from step responses."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from plantloop.controllers.common.settings import Horizon, PerActuator, Pole
from plantloop.controllers.common.stability import UNSTABLE, is_predictive_loop_unstable
from plantloop.controllers.mpc.batch.base import BatchPredictiveLaw
from plantloop.controllers.mpc.batch.planner import BatchPrediction, block_diagonal
from plantloop.controllers.mpc.batch.settings import BatchSettings, ControlHorizon
from plantloop.controllers.mpc.dmc.step_response import StepResponsePredictor, dynamic_matrix
from plantloop.core.arrays import Array
from plantloop.core.errors import DivergenceError, ScenarioError
from plantloop.core.law import Sample
from plantloop.core.plan import Context
from plantloop.models.nominal import as_read


class BatchMpcSettings(BatchSettings):
    """The step tests and horizons. ``move_weights`` weight the change from the last sample.

    Attributes:
        test_steps: The step from each actuator's initial value that gives its step response.
        prediction_horizon: P, in samples after each measurement's delay.
        control_horizon: M, the number of planned moves.
        roll_off: The pole of the filter on the error of prediction; 0 for none.
    """

    test_steps: PerActuator[float]
    prediction_horizon: Horizon = 5
    control_horizon: ControlHorizon = 1
    roll_off: Pole = 0.5


class BatchMpc(BatchPredictiveLaw):
    """Linear MPC of a batch from step responses; it does not learn, and is inmpc's baseline.

    The model is run once with the actuators at their initial values, and once more for each of
    them with its test step added. The differences are the step responses, and dynamic matrix
    control adds them to the first run. This is section II-C of Cueli and Bordons (2005).
    """

    Settings = BatchMpcSettings
    settings: BatchMpcSettings

    def __init__(self, settings: BatchMpcSettings, context: Context) -> None:
        super().__init__(settings, context, settings.prediction_horizon, settings.control_horizon)
        for signal, step in zip(self._actuators, settings.test_steps, strict=True):
            if not (step and signal.admits(signal.initial + step)):
                move = f"must move {signal.tag} from {signal.initial:g}"
                raise ScenarioError(f"{move}, and stay within {signal.range_text}", "test_steps")
        self._unmoved = self._test_batch(self._initial)
        stepped = [self._test_batch(self._initial + step) for step in np.diag(settings.test_steps)]
        changes = np.stack([response - self._unmoved for response in stepped], axis=-1)
        self._step_response = changes[1:] / settings.test_steps
        self._reset_predictor()
        if is_predictive_loop_unstable(self._step_response, self._first_move_gain()):
            self.note(f"{UNSTABLE}; lengthen prediction_horizon, or raise move_weights")

    def prepare(self, batch: int) -> Mapping[str, Sequence[Sequence[float]]]:
        self._reset_predictor()
        return super().prepare(batch)

    def start(self, sample: Sample) -> None:
        super().start(sample)
        # A law that has followed the batch so far needs no fresh start.
        self._taking_over = self._index(sample) > self._last_index + 1

    def _reset_predictor(self) -> None:
        self._predictor = StepResponsePredictor(self._step_response, self._unmoved)
        self._last_index = 0
        self._held = self._initial
        self._taking_over = False

    def _first_move_gain(self) -> Array:
        """Return the unconstrained gain on each reading ahead, shape (inputs, outputs, samples)."""
        horizon, moves = (min(length, self._moves) for length in self._horizons)
        rows, dynamic = self._dynamic_matrix(horizon, moves)
        weighted = dynamic.T * self._tuning.output_weights.repeat(horizon)
        hessian = weighted @ dynamic + np.diag(self._tuning.move_weights.repeat(moves))
        gain = np.zeros((len(self._actuators), len(self._delays) * (horizon + max(self._delays))))
        with suppress(np.linalg.LinAlgError):  # the planner reports it at the first move
            gain[:, rows] = np.linalg.solve(hessian, weighted)[::moves]
        return gain.reshape(len(self._actuators), len(self._delays), -1)

    def _dynamic_matrix(self, horizon: int, moves: int) -> tuple[NDArray[np.intp], Array]:
        """Return the indices and the rows of the dynamic matrix after each measurement's delay."""
        longest = horizon + max(self._delays)
        ahead = np.arange(horizon)[:, None] + self._delays
        rows = (ahead + longest * np.arange(len(self._delays))).T.ravel()
        return rows, dynamic_matrix(self._step_response, longest, moves)[rows]

    def _test_batch(self, inputs: Array) -> Array:
        try:
            trajectory = self._model.run(np.tile(inputs, (self._moves, 1)))
        except DivergenceError as error:
            problem = f"diverges with the actuators held at {inputs.tolist()}: {error}"
            raise ScenarioError(problem, "model") from error
        return as_read(trajectory.outputs, self._delays)

    def follow(self, sample: Sample) -> None:
        index = self._index(sample)
        applied = self._applied(sample)
        self._predictor.advance(applied - self._held, index - self._last_index)
        self._last_index = index
        self._held = applied
        gain = 1.0 if self._taking_over else 1 - self.settings.roll_off
        self._predictor.correct(self._measured(sample), gain)
        self._taking_over = False

    def _predict(self, sample: Sample, horizon: int, moves: int) -> BatchPrediction:
        self.follow(sample)
        applied = self._applied(sample)
        longest = horizon + max(self._delays)
        ahead = np.arange(horizon)[:, None] + self._delays
        _, of_moves = self._dynamic_matrix(horizon, moves)
        # The plan is in changes from the applied value, and a move is the difference of two.
        to_moves = np.eye(moves) - np.eye(moves, k=-1)
        return BatchPrediction(
            free=np.take_along_axis(self._predictor.free_response(longest), ahead, axis=0),
            dynamic=of_moves @ block_diagonal(np.ones(len(applied)), to_moves),
            base=np.tile(applied, (moves, 1)),
            weighted=to_moves,
            reach=np.full(len(applied), np.inf),
        )
