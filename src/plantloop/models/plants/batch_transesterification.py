"""A jacketed batch reactor that turns oil and methanol into biodiesel.

The energy balances are equations 47 and 48 of N. Gupta, R. De, H. Kodamana and S. Bhartiya, ACS
Omega (2022), doi 10.1021/acsomega.2c04255, with a hot stream added: the printed jacket can only
cool, and the paper's recovery needs 360 to 380 K. There is no vapour phase, so regard the vessel
as pressurised.
"""

from collections.abc import Mapping, Sequence

from plantloop.core.settings import NonNegative, Positive
from plantloop.core.signals import Signal
from plantloop.models.ode_model import OdeModel
from plantloop.models.plants import _transesterification as reaction


class BatchParameters(reaction.Chemistry):
    """The chemistry, and the vessel around it."""

    # Not verified against the paper's tables.
    volume: Positive = 1  # m³
    density: Positive = 860  # kg/m³
    molar_mass: Positive = 391.4  # kg/kmol
    molar_heat_capacity: Positive = 1277  # kJ/(kmol·K)
    heat_of_reaction: float = -18500  # kJ per kmol of FAME
    heat_transfer: NonNegative = 7.5  # kW/K
    jacket_mass: Positive = 99.69  # kg of water
    water_heat_capacity: Positive = 4.21  # kJ/(kg·K)

    # Chosen, K.
    heating_temperature: Positive = 393.15
    initial_reactor_temperature: Positive = 338
    initial_jacket_temperature: Positive = 338


class BatchTransesterification(OdeModel):
    """Jacketed batch reactor for biodiesel (Gupta et al. 2022), with a hot stream added.

    The state is the six concentrations (kmol/m³), then the reactor and jacket temperatures (K).
    """

    Parameters = BatchParameters
    parameters: BatchParameters
    signals = (
        *reaction.CONCENTRATIONS,
        Signal("reactor_temperature", "measurement", "K", reaction.TEMPERATURE_RANGE, noise=0.75),
        Signal("jacket_temperature", "measurement", "K", reaction.TEMPERATURE_RANGE),
        Signal("coolant_flow", "actuator", "kg/s", (0, 2), initial=0, safe=0),
        Signal("heating_flow", "actuator", "kg/s", (0, 2), initial=0, safe=0),
        Signal("coolant_temperature", "disturbance", "K", (273.15, 313.15), initial=293.15),
    )
    sample_time = 30.0
    batch_length = 6000.0
    noisy = True
    max_step = 5.0

    def __init__(self, parameters: BatchParameters) -> None:
        super().__init__(parameters)
        kmol = parameters.volume * parameters.density / parameters.molar_mass
        self._heat_capacity = kmol * parameters.molar_heat_capacity  # kJ/K

    def initial_state(self) -> Sequence[float]:
        vessel = self.parameters
        temperatures = [vessel.initial_reactor_temperature, vessel.initial_jacket_temperature]
        return reaction.charge(vessel) + temperatures

    def outputs(self, state: Sequence[float]) -> Mapping[str, float]:
        return {signal.tag: value for signal, value in zip(self.signals, state, strict=False)}

    def derivatives(
        self, time: float, state: Sequence[float], inputs: Mapping[str, float]
    ) -> Sequence[float]:
        vessel = self.parameters
        *concentrations, reactor, jacket = state
        rates = reaction.formation_rates(reaction.rate_constants(vessel, reactor), concentrations)
        released = -vessel.heat_of_reaction * vessel.volume * rates[reaction.FAME]  # kW
        through_wall = vessel.heat_transfer * (jacket - reactor)  # kW
        cooling = inputs["coolant_flow"] * (inputs["coolant_temperature"] - jacket)  # kg·K/s
        heating = inputs["heating_flow"] * (vessel.heating_temperature - jacket)  # kg·K/s
        return (
            *rates,
            (released + through_wall) / self._heat_capacity,
            (cooling + heating - through_wall / vessel.water_heat_capacity) / vessel.jacket_mass,
        )


ReactorParameters = BatchParameters  # its released name
