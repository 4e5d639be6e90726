"""A jacketed, continuous stirred-tank reactor that turns vegetable oil into methyl ester.

The reactor is that of H. Shi, D. Wang, D. Yuan and T. Wang, Journal of Applied Mathematics 2013,
article 587841. The equations are not the authors': they are a stand-in calibrated to the paper's
operating point and gains, and are no design data. docs/biodiesel-cstr.md gives the equations and
each parameter's provenance.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated

from pydantic import Field

from plantloop.core.settings import NonNegative, Positive, Settings
from plantloop.core.signals import Signal
from plantloop.models.ode_model import OdeModel

MAX_FEED = 0.2  # m³/s
MAX_COOLANT = 0.1  # m³/s

# The state, in order.
_SPECIES = ("triglyceride", "diglyceride", "monoglyceride", "ester", "methanol", "glycerol")
_TEMPERATURES = ("reactor_temperature", "jacket_temperature")


class CstrParameters(Settings):
    """Physical constants and initial state; the defaults are steady."""

    # Published. The heat-transfer correlation is read as giving kW/(m² K).
    u_factor: NonNegative = 735.5
    u_flow_exponent: NonNegative = 1.095
    u_stirrer_exponent: NonNegative = 0.405
    feed_methanol: NonNegative = 6.66  # kmol/m³

    # Quoted for soybean oil, and not verified against the source. Odd numbers are the forward
    # reactions of tri-, di- and monoglyceride; even numbers are their reverses.
    k1_ref: NonNegative = 0.050  # m³/(kmol min)
    k2_ref: NonNegative = 0.110
    k3_ref: NonNegative = 0.215
    k4_ref: NonNegative = 1.228
    k5_ref: NonNegative = 0.242
    k6_ref: NonNegative = 0.007
    e1_over_r: NonNegative = 6614.83  # K
    e2_over_r: NonNegative = 4997.98
    e3_over_r: NonNegative = 9993.96
    e4_over_r: NonNegative = 7366.64
    e5_over_r: NonNegative = 3231.18
    e6_over_r: NonNegative = 4824.87
    reference_temperature: Positive = 323.15  # K

    # Calibrated to the paper's operating point and gains.
    rate_scale: NonNegative = 53.68393
    reaction_heat: float = 6143.944  # kJ released per kmol of ester
    heat_transfer_area: NonNegative = 9.0  # m²

    # Chosen.
    reverse_scale: NonNegative = 0.05
    reactor_volume: Positive = 6.0  # m³
    jacket_volume: Positive = 0.5  # m³
    mixture_density: Positive = 860  # kg/m³
    mixture_heat_capacity: Positive = 2.1  # kJ/(kg K)
    coolant_density: Positive = 1000  # kg/m³
    coolant_heat_capacity: Positive = 4.18  # kJ/(kg K)

    initial_triglyceride: NonNegative = 0.03539658  # kmol/m³
    initial_diglyceride: NonNegative = 0.00748743
    initial_monoglyceride: NonNegative = 0.01283539
    initial_ester: NonNegative = 3.196
    initial_methanol: NonNegative = 3.464
    initial_glycerol: NonNegative = 1.0542806
    initial_reactor_temperature: Positive = 337.77  # K
    initial_jacket_temperature: Positive = 324.95814
    initial_feed_flow: Annotated[float, Field(ge=0, le=MAX_FEED)] = 0.073  # m³/s
    initial_coolant_flow: Annotated[float, Field(ge=0, le=MAX_COOLANT)] = 0.0062


class BiodieselCstr(OdeModel):
    """Continuous biodiesel reactor with a cooling jacket (Shi et al. 2013), calibrated stand-in.

    The state is the concentrations of tri-, di- and monoglyceride, ester, methanol and glycerol
    (kmol/m³), and the reactor and jacket temperatures (K).
    """

    Parameters = CstrParameters
    parameters: CstrParameters
    sample_time = 2.0
    max_step = 0.29

    def __init__(self, parameters: CstrParameters) -> None:
        super().__init__(parameters)
        feed = parameters.initial_feed_flow
        coolant = parameters.initial_coolant_flow
        self.signals = (
            Signal("ester_concentration", "measurement", "kmol/m³", (0, 4.5), noise=0.0002),
            *(Signal(t, "measurement", "K", (273.15, 373.15), noise=0.01) for t in _TEMPERATURES),
            Signal("feed_flow", "actuator", "m³/s", (0, MAX_FEED), feed, safe=0),
            Signal("coolant_flow", "actuator", "m³/s", (0, MAX_COOLANT), coolant, safe=0.0062),
            Signal("feed_temperature", "disturbance", "K", (323.15, 343.15), 333.15),
            Signal("coolant_inlet_temperature", "disturbance", "K", (283.15, 303.15), 293.15),
            Signal("feed_triglyceride", "disturbance", "kmol/m³", (1.0, 1.25), 1.11),
            Signal("stirrer_speed", "disturbance", "rev/s", (5, 15), 10),
        )

    def initial_state(self) -> Sequence[float]:
        return [getattr(self.parameters, f"initial_{name}") for name in _SPECIES + _TEMPERATURES]

    def outputs(self, state: Sequence[float]) -> Mapping[str, float]:
        _, _, _, ester, _, _, *temperatures = state
        return {"ester_concentration": ester, **dict(zip(_TEMPERATURES, temperatures, strict=True))}

    def derivatives(
        self, time: float, state: Sequence[float], inputs: Mapping[str, float]
    ) -> Sequence[float]:
        tank = self.parameters
        tri, di, mono, ester, methanol, glycerol, reactor, jacket = state
        dilution = inputs["feed_flow"] / tank.reactor_volume  # 1/s
        coolant = inputs["coolant_flow"]

        # Net rates of the three reactions, kmol/(m³ s).
        arrhenius = 1 / tank.reference_temperature - 1 / reactor
        forward = tank.rate_scale / 60 * methanol
        back = tank.rate_scale / 60 * tank.reverse_scale * ester
        first = (
            forward * tank.k1_ref * math.exp(tank.e1_over_r * arrhenius) * tri
            - back * tank.k2_ref * math.exp(tank.e2_over_r * arrhenius) * di
        )
        second = (
            forward * tank.k3_ref * math.exp(tank.e3_over_r * arrhenius) * di
            - back * tank.k4_ref * math.exp(tank.e4_over_r * arrhenius) * mono
        )
        third = (
            forward * tank.k5_ref * math.exp(tank.e5_over_r * arrhenius) * mono
            - back * tank.k6_ref * math.exp(tank.e6_over_r * arrhenius) * glycerol
        )
        production = first + second + third

        transfer_coefficient = (
            tank.u_factor
            * math.pow(coolant, tank.u_flow_exponent)
            * math.pow(inputs["stirrer_speed"], tank.u_stirrer_exponent)
        )
        cooling = transfer_coefficient * tank.heat_transfer_area * (reactor - jacket)  # kW
        heating = tank.reaction_heat * production - cooling / tank.reactor_volume  # kW/m³
        flushing = coolant * (inputs["coolant_inlet_temperature"] - jacket)  # m³ K/s
        mixture_capacity = tank.mixture_density * tank.mixture_heat_capacity  # kJ/(m³ K)
        coolant_capacity = tank.coolant_density * tank.coolant_heat_capacity
        return (
            dilution * (inputs["feed_triglyceride"] - tri) - first,
            first - second - dilution * di,
            second - third - dilution * mono,
            production - dilution * ester,
            dilution * (tank.feed_methanol - methanol) - production,
            third - dilution * glycerol,
            dilution * (inputs["feed_temperature"] - reactor) + heating / mixture_capacity,
            (flushing + cooling / coolant_capacity) / tank.jacket_volume,
        )
