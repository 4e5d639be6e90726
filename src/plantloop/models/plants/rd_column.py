"""A packed reactive-distillation column for biodiesel, under total reflux.

The column is that of M. T. Çağatay and S. Karacan, Turkish Journal of Engineering 6(1), 40-53
(2022). The equations are not the paper's: they are a stand-in calibrated to its operating
ranges, and their dynamics were never compared with the rig. docs/rd-column.md gives the
equations and each parameter's provenance.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated

from pydantic import Field

from plantloop.core.settings import NonNegative, Positive, Settings
from plantloop.core.signals import Signal
from plantloop.models.ode_model import OdeModel

GAS_CONSTANT = 8.314  # J/(mol K)
ZERO_CELSIUS = 273.15  # K
METHANOL_PER_OIL = 3  # mol consumed per mol of triglyceride

_TEMPERATURES = ("reboiler_temperature", "reaction_temperature", "top_temperature")  # state order

Celsius = Annotated[float, Field(gt=-ZERO_CELSIUS)]
Fraction = Annotated[float, Field(ge=0, le=1)]


class ColumnParameters(Settings):
    """Physical constants and initial state; the defaults are steady at 2.9 ml/min and 350 W."""

    # Published.
    activation_energy: NonNegative = 79000  # J/mol
    frequency_factor: NonNegative = 2.98e10  # 1/min
    # Methanol must be in excess, or none is left to boil at full conversion.
    molar_ratio: Annotated[float, Field(gt=METHANOL_PER_OIL)] = 8.19

    # Quoted or recalled, and not verified against a source.
    antoine_a: float = 5.20409  # methanol, for bar and K
    antoine_b: Positive = 1581.341
    antoine_c: float = -33.50
    feed_heat_capacity: NonNegative = 2.55  # J/K per ml of oil, its methanol included

    # Calibrated to the paper's operating ranges.
    reflux_dilution: NonNegative = 20  # mol/mol oil
    bed_condensation_span: Positive = 135  # K
    bed_shell_conductance: NonNegative = 0.5  # W/K
    reboiler_activity_coefficient: Positive = 1.55
    boilup_coefficient: NonNegative = 400  # W
    reboiler_loss_coefficient: NonNegative = 2.6  # W/K

    # Chosen as plausible for a column of this size.
    pressure: Positive = 1.01325  # bar
    bed_oil_holdup: Positive = 118  # ml
    reboiler_oil_holdup: Positive = 1000  # ml
    reboiler_catalyst_activity: NonNegative = 0.25
    top_condensation_span: Positive = 2  # K
    shell_loss_coefficient: NonNegative = 0.8  # W/K
    heater_time_constant: Positive = 40  # s
    reboiler_heat_capacity: Positive = 3500  # J/K
    bed_heat_capacity: Positive = 600  # J/K
    shell_heat_capacity: Positive = 1500  # J/K

    initial_heater_power: NonNegative = 350  # W
    initial_reboiler_temperature: Celsius = 77.696923
    initial_reaction_temperature: Celsius = 63.695144
    initial_top_temperature: Celsius = 64.242878
    initial_bed_conversion: Fraction = 0.40487508
    initial_reboiler_conversion: Fraction = 0.89066507


def _thermocouple(tag: str) -> Signal:
    return Signal(tag, "measurement", "degC", (0, 120), noise=0.02, resolution=0.01)


def _methanol_fraction(conversion: float, methanol: float) -> float:
    """Return methanol's mole fraction, from ``methanol`` mol per mol of oil before reaction."""
    return (methanol - METHANOL_PER_OIL * conversion) / (methanol + 1)


def _saturate(value: float) -> float:
    return 0.0 if value < 0 else 1.0 if value > 1 else value


class ReactiveDistillationColumn(OdeModel):
    """Reactive-distillation column for biodiesel (Çağatay and Karacan 2022), calibrated stand-in.

    The state is the delivered heater power (W), the reboiler, bed and top temperatures (degC),
    and the oil conversions in the bed and the reboiler.
    """

    Parameters = ColumnParameters
    parameters: ColumnParameters
    signals = (
        _thermocouple("reaction_temperature"),
        _thermocouple("reboiler_temperature"),
        _thermocouple("top_temperature"),
        Signal("feed_flow", "actuator", "ml/min", (0, 5), initial=2.9, safe=0),
        Signal("reboiler_duty", "actuator", "W", (0, 500), initial=350, safe=0),
        Signal("feed_temperature", "disturbance", "degC", (5, 60), initial=25),
        Signal("ambient_temperature", "disturbance", "degC", (5, 40), initial=25),
    )
    sample_time = 10.0
    noisy = True

    def initial_state(self) -> Sequence[float]:
        states = ("heater_power", *_TEMPERATURES, "bed_conversion", "reboiler_conversion")
        return [getattr(self.parameters, f"initial_{name}") for name in states]

    def outputs(self, state: Sequence[float]) -> Mapping[str, float]:
        return dict(zip(_TEMPERATURES, state[1:4], strict=True))

    def derivatives(
        self, time: float, state: Sequence[float], inputs: Mapping[str, float]
    ) -> Sequence[float]:
        column = self.parameters
        power, reboiler, bed, top, bed_conversion, reboiler_conversion = state
        flow = inputs["feed_flow"] / 60  # ml/s
        ambient = inputs["ambient_temperature"]

        activity = column.reboiler_activity_coefficient * _methanol_fraction(
            reboiler_conversion, column.molar_ratio
        )
        overpressure = _saturate(activity) * self._vapour_pressure(reboiler) / column.pressure - 1
        bed_bubble_point = self._bubble_point(
            _methanol_fraction(bed_conversion, column.molar_ratio + column.reflux_dilution)
        )

        # Heat flows, W.
        boil_up = column.boilup_coefficient * overpressure if overpressure > 0 else 0.0
        onto_bed = boil_up * _saturate((bed_bubble_point - bed) / column.bed_condensation_span)
        onto_shell = (boil_up - onto_bed) * _saturate(
            (self._bubble_point(1.0) - top) / column.top_condensation_span
        )
        shell_to_bed = column.bed_shell_conductance * (top - bed)
        feed_in_bed = column.feed_heat_capacity * flow * (bed - inputs["feed_temperature"])
        feed_in_reboiler = column.feed_heat_capacity * flow * (reboiler - bed)
        reboiler_loss = column.reboiler_loss_coefficient * (reboiler - ambient)
        shell_loss = column.shell_loss_coefficient * (top - ambient)

        bed_rate = self._rate_constant(bed)
        reboiler_rate = column.reboiler_catalyst_activity * self._rate_constant(reboiler)
        return (
            (inputs["reboiler_duty"] - power) / column.heater_time_constant,
            (power - boil_up - feed_in_reboiler - reboiler_loss) / column.reboiler_heat_capacity,
            (onto_bed + shell_to_bed - feed_in_bed) / column.bed_heat_capacity,
            (onto_shell - shell_to_bed - shell_loss) / column.shell_heat_capacity,
            bed_rate * (1 - bed_conversion) - flow * bed_conversion / column.bed_oil_holdup,
            reboiler_rate * (1 - reboiler_conversion)
            + flow * (bed_conversion - reboiler_conversion) / column.reboiler_oil_holdup,
        )

    def _rate_constant(self, celsius: float) -> float:
        """Return the first-order Arrhenius rate constant of the oil's conversion, 1/s."""
        column = self.parameters
        exponent = -column.activation_energy / (GAS_CONSTANT * (celsius + ZERO_CELSIUS))
        return column.frequency_factor / 60 * math.exp(exponent)

    def _vapour_pressure(self, celsius: float) -> float:
        """Return methanol's vapour pressure by Antoine's equation, bar."""
        column = self.parameters
        shifted = celsius + ZERO_CELSIUS + column.antoine_c
        return math.pow(10, column.antoine_a - column.antoine_b / shifted)

    def _bubble_point(self, activity: float) -> float:
        """Return the temperature at which a liquid with this methanol activity boils, degC."""
        column = self.parameters
        shifted = column.antoine_b / (column.antoine_a - math.log10(column.pressure / activity))
        return shifted - column.antoine_c - ZERO_CELSIUS
