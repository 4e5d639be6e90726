"""Two-layer predictive control: economic steady-state targets above dynamic matrix control."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np

from plantloop.controllers.common.settings import PerActuator, PerMeasurement, Tags, one_for_each
from plantloop.controllers.mpc.dmc import dynamic_layer
from plantloop.controllers.mpc.dmc.dynamic_layer import DynamicLayer, DynamicSettings, limit_array
from plantloop.controllers.mpc.dmc.targets import TargetGoals, TargetLayer, relaxed
from plantloop.core.errors import ScenarioError
from plantloop.core.law import Law, Sample
from plantloop.core.plan import Context, Wiring
from plantloop.core.settings import NonNegative, Positive, Span

# Well above the target layer's margin for rounding.
_NOTICEABLE_SLACK = 1e-4


class TwoLayerSettings(DynamicSettings):
    """The dynamic layer, and the target layer above it.

    Attributes:
        input_weights: W, on each actuator's squared distance from its target.
        soft_limits: ``[low, high]`` for each measurement's steady state, kept where possible.
        hard_limits: The same, never given up; by default there are none.
        ranks: For each measurement; rank 1 is given up last. By default all are 1.
        slack_weights: For each measurement, on its excess over a soft limit against others of
            its rank. By default all are 1.
        costs: c, for each actuator. The target layer minimises cᵀ·u.
        cost_target: If given, the target layer brings cᵀ·u to this value instead.
        targets: A set point for each measurement, to which the law writes its target.
    """

    input_weights: PerActuator[NonNegative]
    soft_limits: PerMeasurement[Span]
    hard_limits: PerMeasurement[Span] | None = None
    ranks: PerMeasurement[dynamic_layer.Count] | None = None
    slack_weights: PerMeasurement[Positive] | None = None
    costs: PerActuator[float]
    cost_target: float | None = None
    targets: Annotated[Tags, one_for_each("measurements")] | None = None


class TwoLayer(Law):
    """Dynamic matrix control towards the cheapest steady state within ranked limits.

    At each sample the predictor says where the outputs would settle, ``TargetLayer`` chooses
    where they should, and ``MovePlanner`` moves them there. After H. Shi, D. Wang, D. Yuan and
    T. Wang, Journal of Applied Mathematics 2013, article 587841.
    """

    Settings = TwoLayerSettings
    settings: TwoLayerSettings

    def __init__(self, settings: TwoLayerSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._layer = DynamicLayer(settings, context, settings.input_weights, self.note)
        outputs = len(settings.measurements)
        self._goals = TargetGoals(
            self._layer.input_limits,
            limit_array(settings.soft_limits, outputs),
            limit_array(settings.hard_limits, outputs),
            np.array(settings.ranks or [1] * outputs),
            np.array(settings.slack_weights or [1.0] * outputs),
            np.array(settings.costs),
            settings.cost_target,
        )
        self._check_goals(self._goals, settings)
        try:
            self._target_layer = TargetLayer(
                self._layer.gains, self._goals, settings.iterations, self.note
            )
        except np.linalg.LinAlgError as error:
            problem = "are too large for a cost_target; scale both down"
            raise ScenarioError(problem, "costs") from error

    @classmethod
    def wiring(cls, settings: TwoLayerSettings) -> Wiring:
        return Wiring(settings.measurements, writes=settings.actuators + (settings.targets or []))

    def start(self, sample: Sample) -> None:
        self._layer.start(sample)
        self._target_layer.reset()

    def step(self, sample: Sample) -> Mapping[str, float]:
        settings = self.settings
        self._layer.observe(sample)
        targets = self._target_layer.solve(self._layer.applied, self._layer.predictor.steady_state)
        excess = targets.outputs - np.clip(targets.outputs, *self._goals.soft_limits)
        for row in np.flatnonzero(np.abs(excess) > _NOTICEABLE_SLACK):
            side = "above" if excess[row] > 0 else "below"
            self.note(f"the target of {settings.measurements[row]} is {side} its soft limit")
        values = self._layer.move(targets, relaxed(self._goals.soft_limits, targets.outputs))
        if settings.targets:
            values.update(zip(settings.targets, targets.outputs.tolist(), strict=True))
        return values

    def _check_goals(self, goals: TargetGoals, settings: TwoLayerSettings) -> None:
        for tag, limits in zip(settings.actuators, goals.input_limits.T, strict=True):
            if not np.isfinite(limits).all():
                raise ScenarioError(
                    f"must be finite for {tag}, or the cost has no minimum", "limits"
                )
        for row, tag in enumerate(settings.measurements):
            low, high = goals.soft_limits[:, row]
            lowest, highest = goals.hard_limits[:, row]
            if low < lowest or high > highest:
                problem = f"must lie within the hard limits of {tag}, {lowest:g} to {highest:g}"
                raise ScenarioError(problem, f"soft_limits.{row}")
            if not self._layer.gains[row].any():
                raise ScenarioError(f"gives no actuator a lasting effect on {tag}", "model")
        for tag in settings.targets or ():
            if self.context.outputs[tag].kind != "setpoint":
                raise ScenarioError(f"'{tag}' is an actuator, not a set point", "targets")
