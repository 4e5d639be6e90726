"""The base of the two neural cascade masters: learning, the heat-up and the fallback to PI."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from plantloop.controllers.common.settings import Horizon, Tags
from plantloop.controllers.mpc.neural.moves import MoveProblem
from plantloop.controllers.mpc.neural.network import NetworkSettings, NeuralNetwork
from plantloop.controllers.pid.cascade_master import (
    PiMaster,
    PiMasterSettings,
    check_unit,
    mean_of,
)
from plantloop.core.errors import ScenarioError
from plantloop.core.law import Sample
from plantloop.core.plan import Context
from plantloop.core.settings import NonNegative, Positive


class NeuralSettings(PiMasterSettings):
    """A predictive master on a network. Its PI acts during the heat-up, and as the fallback.

    Attributes:
        inner_measurements: The measurements whose mean the slave controls.
        network: Its scaling, and how fast it learns.
        prediction_horizon: N, samples.
        move_weight: λ.
        output_margin: How far from the reference the next output may be.
        terminal_margin: How far from the reference the output after the horizon may be.
        iterations: The solver's iteration limit per sample.
        least_sensitivity: The PI acts while the network's next output moves by less than this
            per degree of the inner measurement.
    """

    inner_measurements: Tags
    network: NetworkSettings
    prediction_horizon: Horizon
    move_weight: NonNegative
    output_margin: Positive = 5 / 9
    terminal_margin: Positive = 0.05
    iterations: Annotated[int, Field(ge=1, le=1000)] = 30
    least_sensitivity: Positive = 5e-4


class NeuralMaster(PiMaster):
    """A master that learns a network at each sample, afresh in each batch, and acts on it."""

    settings: NeuralSettings

    def __init__(self, settings: NeuralSettings, context: Context) -> None:
        super().__init__(settings, context)
        check_unit(self.output.unit, context.measurements.values(), "inner_measurements")
        low, high = settings.network.input_range
        if not low <= self.output.range[0] < self.output.range[1] <= high:
            problem = f"must contain the range of {self.output.tag}, {self.output.range_text}"
            raise ScenarioError(problem, "network.input_range")

    @abstractmethod
    def move(self, problem: MoveProblem) -> float:
        """Return the slave's next set point."""

    def start(self, sample: Sample) -> None:
        super().start(sample)
        self.network = NeuralNetwork(self.settings.network)
        self._last: tuple[float, tuple[float, float]] | None = None

    def step(self, sample: Sample) -> Mapping[str, float]:
        settings = self.settings
        measured = sample.measurements[settings.measurement]
        inner = mean_of(sample, settings.inner_measurements)
        self._learn(sample.time, measured, inner)
        if self.heating_up(sample.time) or not self._has_usable_gain(measured, inner):
            return {settings.actuator: self.pi_output(sample)}
        steps = settings.prediction_horizon + 1
        period = self.context.sample_time
        problem = MoveProblem(
            forecast=lambda value: self.network.forecast(measured, value, steps),
            targets=[self.reference(sample, period * (step + 1)) for step in range(steps)],
            previous=sample.applied[settings.actuator],
            limits=self.output.range,
            move_weight=settings.move_weight,
            output_margin=settings.output_margin,
            terminal_margin=settings.terminal_margin,
        )
        return {settings.actuator: self.move(problem)}

    def _learn(self, time: float, measured: float, inner: float) -> None:
        if self._last is not None:
            then, inputs = self._last
            # Across a skipped sample, two steps' change would be learnt as one step's.
            if time - then < 1.5 * self.context.sample_time:
                self.network.learn(inputs, measured)
        self._last = time, (measured, inner)

    def _has_usable_gain(self, measured: float, inner: float) -> bool:
        """Whether the network's gain has the right sign; a wrong one locks the move at a limit."""
        (sensitivity,) = self.network.forecast(measured, inner, 1).sensitivities
        if sensitivity >= self.settings.least_sensitivity:
            return True
        self.note("the network's gain is below least_sensitivity, so the PI acts")
        return False
