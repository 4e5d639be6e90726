"""MPC of a jacketed vessel's temperature: the base of the explicit and the online law.

After N. Gupta, R. De, H. Kodamana and S. Bhartiya, ACS Omega (2022), doi 10.1021/acsomega.2c04255.
The state x is the vessel's and the jacket's temperature less the set point. The input v is a
signed coolant flow: a negative one is delivered as the hot flow that carries as much heat.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from plantloop.controllers.mpc.explicit.regulator import discretise, regulator_problem
from plantloop.controllers.solvers.mpqp import ParametricQp
from plantloop.core.arrays import Array
from plantloop.core.errors import ScenarioError
from plantloop.core.law import Law, Sample
from plantloop.core.plan import Context, Wiring
from plantloop.core.settings import NonNegative, Positive, Settings, Span

# K. At a stream's own temperature its flow does nothing, and the model cannot be controlled.
_MIN_DIFFERENCE = 1.0
# K. A set point that is changed further than this in mid-batch gets a new model.
_MAX_DRIFT = 5.0


class JacketModel(Settings):
    """The nominal vessel. Its temperatures are in the unit of the measurements, K or degC.

    Attributes:
        heat_capacity: Of the vessel's contents, kJ/K.
        heat_transfer: Between them and the jacket, kW/K.
        jacket_mass: The water in the jacket, kg. Flows are in kg/s.
        water_heat_capacity: kJ/(kg·K).
        coolant_temperature: That of the cold stream.
        heating_temperature: That of the hot stream, if there is one.
    """

    heat_capacity: Positive
    heat_transfer: Positive
    jacket_mass: Positive
    water_heat_capacity: Positive
    coolant_temperature: float
    heating_temperature: float | None = None

    def linearise(self, level: float, sample_time: float) -> tuple[Array, Array]:
        """Return A (2, 2) and B (2, 1) with both temperatures at ``level``, and no flow."""
        vessel = self.heat_transfer / self.heat_capacity
        jacket = self.heat_transfer / (self.jacket_mass * self.water_heat_capacity)
        dynamics = np.array([[-vessel, vessel], [jacket, -jacket]])
        flow_gain = np.array([[0], [-self.above_coolant(level) / self.jacket_mass]])
        return discretise(dynamics, flow_gain, sample_time)

    def above_coolant(self, level: float) -> float:
        """Return the difference between ``level`` and the coolant, K, and at least 1 K."""
        return max(level - self.coolant_temperature, _MIN_DIFFERENCE)


class JacketSettings(Settings):
    """One vessel.

    Attributes:
        measurements: The vessel's temperature, then the jacket's.
        actuators: The coolant flow, then the hot flow if there is one.
        setpoint: By default the one named like the vessel's temperature.
        model: The nominal vessel.
        prediction_horizon: In samples, each with a move of its own.
        output_weights: On the square of each temperature's distance from the set point.
        input_weight: On the square of the signed flow.
        limits: ``[low, high]`` for the signed flow. By default ``high`` is the coolant's
            maximum, and ``low`` its negative, or 0 without a hot flow.
    """

    measurements: Annotated[list[str], Field(min_length=2, max_length=2)]
    actuators: Annotated[list[str], Field(min_length=1, max_length=2)]
    setpoint: str | None = None
    model: JacketModel
    prediction_horizon: Annotated[int, Field(ge=1, le=100)] = 3
    output_weights: list[NonNegative] = Field(default=[1.0, 0.0], min_length=2, max_length=2)
    input_weight: Positive
    limits: Span | None = None


class JacketMpc(Law):
    """Linearises at the set point with which the batch will end; a subclass solves the QP.

    The law keeps nothing from one sample to the next, so it can take charge at any time.
    """

    Settings = JacketSettings
    settings: JacketSettings

    def __init__(self, settings: JacketSettings, context: Context) -> None:
        super().__init__(settings, context)
        if len(set(settings.measurements)) == 1:
            raise ScenarioError("must be the vessel's and the jacket's temperature", "measurements")
        if not any(settings.output_weights):
            raise ScenarioError("must not both be 0", "output_weights")
        self._low, self._high = _flow_limits(settings, context)
        self._setpoint = self.wiring(settings).setpoints[0]
        self._level = math.nan

    @classmethod
    def wiring(cls, settings: JacketSettings) -> Wiring:
        setpoint = settings.measurements[0] if settings.setpoint is None else settings.setpoint
        return Wiring(settings.measurements, [setpoint], writes=settings.actuators)

    @abstractmethod
    def set_up(self, problem: ParametricQp) -> None:
        """Get ready to solve this problem, for one state after another."""

    @abstractmethod
    def first_move(self, state: Array) -> float | None:
        """Return the first input of the solution at this state, or None if there is none."""

    def linearise(self, level: float) -> None:
        """Pose the problem for a vessel at this temperature."""
        settings = self.settings
        problem = regulator_problem(
            *settings.model.linearise(level, self.context.sample_time),
            np.diag(settings.output_weights),
            np.array([[settings.input_weight]]),
            settings.prediction_horizon,
            (np.array([self._low]), np.array([self._high])),
        )
        self.set_up(problem)
        self._level = level

    def prepare(self, batch: int) -> Mapping[str, Iterable[Sequence[float]]]:
        if math.isnan(self._level):
            # The set point is not known yet, but a first solution loads what the later ones need.
            self.linearise(self.settings.model.coolant_temperature + 50)
            self.first_move(np.zeros(2))
        return {}

    def start(self, sample: Sample) -> None:
        if (level := self._final_setpoint(sample)) != self._level:
            self.linearise(level)

    def step(self, sample: Sample) -> Mapping[str, float]:
        settings = self.settings
        if abs((level := self._final_setpoint(sample)) - self._level) > _MAX_DRIFT:
            self.linearise(level)
        setpoint = sample.setpoints[self._setpoint]
        vessel, jacket = (sample.measurements[tag] for tag in settings.measurements)
        move = self.first_move(np.array([vessel - setpoint, jacket - setpoint]))
        if move is None:
            self.note("no move was found, so the law cools fully if too hot, or shuts the flows")
            move = self._high if vessel > setpoint else 0.0
        move = min(max(move, self._low), self._high)

        cooling, *heating = settings.actuators
        flows = {cooling: max(0.0, move)}
        if heating and (hot := settings.model.heating_temperature) is not None:
            wanted = max(0.0, -move) * settings.model.above_coolant(self._level)  # kg·K/s
            flow = wanted / max(hot - jacket, _MIN_DIFFERENCE)
            flows[heating[0]] = self.context.outputs[heating[0]].clip(flow)
        return flows

    def _final_setpoint(self, sample: Sample) -> float:
        return sample.setpoint_at(self._setpoint, self.context.duration or sample.time)


def _flow_limits(settings: JacketSettings, context: Context) -> tuple[float, float]:
    """Check the streams, and return the bounds on the signed flow."""
    heats = len(settings.actuators) == 2
    hot = settings.model.heating_temperature
    if heats and (hot is None or hot <= settings.model.coolant_temperature):
        problem = "is needed for a hot flow, and must be above coolant_temperature"
        raise ScenarioError(problem, "model.heating_temperature")
    for flow in context.outputs.values():
        if not flow.admits(0):
            problem = f"{flow.tag} must be able to shut, but its range is {flow.range_text}"
            raise ScenarioError(problem, "actuators")
    max_flow = context.outputs[settings.actuators[0]].range[1]
    low, high = settings.limits or (-max_flow if heats else 0.0, max_flow)
    if not math.isfinite(high - low):
        raise ScenarioError("must be given, and finite", "limits")
    if not (low <= 0 <= high <= max_flow and (heats or low == 0)):
        start = "at or below 0" if heats else "at 0 without a hot flow"
        raise ScenarioError(f"must start {start}, and end between 0 and {max_flow:g}", "limits")
    return low, high
