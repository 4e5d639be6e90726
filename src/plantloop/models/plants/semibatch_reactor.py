"""A cooled semibatch reactor with an exothermic second-order reaction and a late thermometer.

The reactor is that of J. R. Cueli and C. Bordons, "Iterative Nonlinear Control of a Semibatch
Reactor. Stability Analysis", IEEE Conference on Decision and Control (2005). The units of the
cooling water and the feed are not as printed there; docs/semibatch-reactor.md says why.
"""

import math
from collections.abc import Mapping, Sequence

from plantloop.core.settings import NonNegative, Positive, Settings
from plantloop.core.signals import Signal
from plantloop.models.ode_model import OdeModel

SECONDS_PER_HOUR = 3600
MMOL_PER_MOL = 1000


class SemibatchParameters(Settings):
    """Physical constants and initial state; the defaults are the paper's Table I."""

    activation_temperature: NonNegative = 13550  # K
    pre_exponential_factor: NonNegative = 1.16e17  # L/(mol s)
    mass: Positive = 29.6  # kg
    adiabatic_rise: float = 20  # K L/mol

    # Printed per second, which would cool the reactor within a fifth of a second.
    flow_slope: NonNegative = 6.252  # kg/(h %)
    flow_offset: NonNegative = 5.35  # kg/h
    efficiency_flow_slope: float = -879e-6  # h/kg

    efficiency_temperature_slope: float = -243e-6  # 1/K
    efficiency_offset: float = 0.964

    initial_temperature: Positive = 308  # K
    initial_concentration: NonNegative = 0.5  # mol/L
    temperature_delay: NonNegative = 30  # s


class SemibatchReactor(OdeModel):
    """Exothermic semibatch reactor with a late temperature sensor (Cueli and Bordons 2005).

    The state is the temperature (K) and the reactant's concentration (mol/L). ``outputs`` gives
    them as they are, which is what a model-based law needs; ``measure`` adds the sensor's delay.
    """

    Parameters = SemibatchParameters
    parameters: SemibatchParameters
    sample_time = 15.0
    batch_length = 900.0
    delays_itself = False

    def __init__(self, parameters: SemibatchParameters) -> None:
        super().__init__(parameters)
        delay = parameters.temperature_delay
        self.signals = (
            Signal("temperature", "measurement", "K", (273, 373), noise=0.05, delay=delay),
            Signal("concentration", "measurement", "mol/L", (0, 1), noise=0.002),
            # Cooling peaks near 87 % and falls beyond, so fully open is not the safest.
            Signal("valve_opening", "actuator", "%", (0, 100), initial=40, safe=85),
            Signal("feed_rate", "actuator", "mmol/(L·s)", (0, 10), initial=1, safe=0),
            Signal("inlet_water_temperature", "disturbance", "K", (283, 313), initial=298),
        )

    def initial_state(self) -> Sequence[float]:
        return self.parameters.initial_temperature, self.parameters.initial_concentration

    def outputs(self, state: Sequence[float]) -> Mapping[str, float]:
        temperature, concentration = state
        return {"temperature": temperature, "concentration": concentration}

    def derivatives(
        self, time: float, state: Sequence[float], inputs: Mapping[str, float]
    ) -> Sequence[float]:
        reactor = self.parameters
        temperature, concentration = state
        arrhenius = math.exp(-reactor.activation_temperature / temperature)
        rate = reactor.pre_exponential_factor * arrhenius * concentration * concentration
        water_flow = reactor.flow_slope * inputs["valve_opening"] + reactor.flow_offset
        gap = inputs["inlet_water_temperature"] - temperature
        efficiency = (
            reactor.efficiency_flow_slope * water_flow
            + reactor.efficiency_temperature_slope * gap
            + reactor.efficiency_offset
        )
        exchange = water_flow * efficiency * gap / (SECONDS_PER_HOUR * reactor.mass)
        return exchange + reactor.adiabatic_rise * rate, inputs["feed_rate"] / MMOL_PER_MOL - rate


ReactorParameters = SemibatchParameters  # its released name
