"""The contents of the Chylla-Haase reactor: recipe, kinetics and heat transfer to the jacket.

The plant integrates these relations, and a model-based law holds a nominal copy of its own.
Masses are in kg, temperatures in K, times in s and heat flows in kW. docs/chylla-haase.md gives
each parameter's provenance.
"""

import math
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    AfterValidator,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from plantloop.core.settings import NonNegative, Positive, Settings

Presets = dict[str, dict[str, dict[str, Any]]]

PRODUCTS: dict[str, dict[str, Any]] = {
    "A": {
        "initial_polymer_mass": 11.227,
        "water_mass": 42.750,
        "monomer_molar_mass": 104,
        "heat_of_polymerization": 70152.16,
        "rate_prefactor": 55,
        "viscosity_prefactor": 5.2e-5,
        "viscosity_solids_slope": 16.4,
        "feed_rate": 7.560e-3,
        "feed_windows": [[1800, 6000]],
    },
    # Not verified against a source. The second feed is short because no jacket temperature can
    # cool a longer one.
    "B": {
        "initial_polymer_mass": 11.010,
        "water_mass": 42.010,
        "monomer_molar_mass": 106,
        "heat_of_polymerization": 65593.2,
        "rate_prefactor": 20,
        "viscosity_prefactor": 3.2e-5,
        "viscosity_solids_slope": 19.1,
        "feed_rate": 6.048e-3,
        "feed_windows": [[1800, 5400], [7200, 7800]],
    },
}
AMBIENT_TEMPERATURES = {"summer": 305.38, "winter": 280.38}


def _in_order(windows: list[list[float]]) -> list[list[float]]:
    if not all(len(window) == 2 and window[0] < window[1] for window in windows):
        raise ValueError("each window must be [start, end], with start before end")
    if any(later[0] < earlier[1] for earlier, later in pairwise(windows)):
        raise ValueError("the windows must follow one another without overlap")
    return windows


def _not_celsius(temperature: float) -> float:
    if not 200 <= temperature <= 700:
        raise ValueError(f"must be in kelvin, from 200 to 700, not {temperature:g}")
    return temperature


Kelvin = Annotated[float, AfterValidator(_not_celsius)]
Windows = Annotated[list[list[NonNegative]], Field(max_length=100), AfterValidator(_in_order)]


class Polymerization(Settings):
    """A product, its recipe and the vessel. ``product`` and ``season`` choose the defaults."""

    presets: ClassVar[Presets] = {
        "product": PRODUCTS,
        "season": {
            season: {"ambient_temperature": air} for season, air in AMBIENT_TEMPERATURES.items()
        },
    }

    product: Literal["A", "B"] = "A"
    season: Literal["summer", "winter"] = "summer"

    ambient_temperature: Kelvin
    initial_polymer_mass: NonNegative  # kg
    water_mass: Positive  # kg
    monomer_molar_mass: Positive  # kg/kmol
    heat_of_polymerization: NonNegative  # kJ/kmol
    rate_prefactor: Positive  # 1/s
    viscosity_prefactor: Positive  # Pa s
    viscosity_solids_slope: NonNegative
    feed_rate: NonNegative  # kg/s
    feed_windows: Windows  # s

    activation_energy: NonNegative = 29560.89  # kJ/kmol
    gas_constant: Positive = 8.314  # kJ/(kmol K)
    gel_exponent: NonNegative = 0.4
    viscosity_temperature_slope: NonNegative = 2.3
    viscosity_temperature_scale: NonNegative = 555.556  # K
    viscosity_temperature_offset: float = 1.563
    film_coefficient: Positive = 0.814  # kW/(m² K)
    film_viscosity_slope: NonNegative = 5.13  # 1/(Pa s)
    monomer_density: Positive = 900  # kg/m³
    polymer_density: Positive = 1040
    water_density: Positive = 1000
    monomer_heat_capacity: Positive = 1.675  # kJ/(kg K)
    polymer_heat_capacity: Positive = 3.140
    water_heat_capacity: Positive = 4.187
    jacket_perimeter: Positive = 1.594  # m
    reactor_bottom_area: Positive = 0.193  # m²
    jacket_bottom_area: NonNegative = 0.167  # m²
    heat_loss_coefficient: NonNegative = 0.00567567  # kW/K

    @classmethod
    def _preset_values(cls, table: dict[str, Any]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, choices in cls.presets.items():
            # An unknown choice gets the default's values, so that it is the only error.
            values |= choices.get(str(table.get(key)), choices[cls.model_fields[key].default])
        return values

    @model_validator(mode="before")
    @classmethod
    def _fill_in_presets(cls, table: Any) -> Any:
        return cls._preset_values(table) | table if isinstance(table, dict) else table

    @model_serializer(mode="wrap")
    def _leave_out_presets(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Keep ``product`` and ``season`` effective when a run's scenario is edited and rerun."""
        table = serialize(self)
        preset = self._preset_values(table)
        return {key: value for key, value in table.items() if preset.get(key) != value}

    def feed(self, time: float) -> float:
        """Return the recipe's feed rate at an instant, kg/s."""
        feeding = any(start <= time < end for start, end in self.feed_windows)
        return self.feed_rate if feeding else 0.0

    def mean_feed(self, time: float, seconds: float) -> float:
        """Return the recipe's mean feed rate over the ``seconds`` from ``time`` on, kg/s."""
        feeding = 0.0
        for start, end in self.feed_windows:
            feeding += max(0.0, min(end, time + seconds) - max(start, time))
        return self.feed_rate * feeding / seconds

    def viscosity(self, monomer: float, polymer: float, temperature: float) -> float:
        """Return the batch's viscosity, Pa s."""
        solids = polymer / (monomer + polymer + self.water_mass)
        decades = self.viscosity_temperature_slope * (
            self.viscosity_temperature_scale / temperature - self.viscosity_temperature_offset
        )
        thickening = math.exp(self.viscosity_solids_slope * solids)
        return self.viscosity_prefactor * thickening * math.pow(10, decades)

    def rate_constant(self, monomer: float, polymer: float, temperature: float) -> float:
        """Return the share of pure monomer that reacts per second, gel effect included."""
        centipoise = 1000 * self.viscosity(monomer, polymer, temperature)
        arrhenius = math.exp(-self.activation_energy / (self.gas_constant * temperature))
        return self.rate_prefactor * arrhenius * math.pow(centipoise, self.gel_exponent)

    def net_heat(self, reaction_rate: float, feed: float, temperature: float) -> float:
        """Return the heat of reaction less that taken by cold feed and the surroundings, kW."""
        released = reaction_rate * self.heat_of_polymerization / self.monomer_molar_mass
        conductance = feed * self.monomer_heat_capacity + self.heat_loss_coefficient
        return released - conductance * (temperature - self.ambient_temperature)

    def heat_capacity(self, monomer: float, polymer: float) -> float:
        """Return the batch's heat capacity, kJ/K."""
        return (
            monomer * self.monomer_heat_capacity
            + polymer * self.polymer_heat_capacity
            + self.water_mass * self.water_heat_capacity
        )

    def wetted_area(self, monomer: float, polymer: float) -> float:
        """Return the area between batch and jacket, m²."""
        volume = (
            monomer / self.monomer_density
            + polymer / self.polymer_density
            + self.water_mass / self.water_density
        )
        return volume * self.jacket_perimeter / self.reactor_bottom_area + self.jacket_bottom_area

    def conductance(
        self, monomer: float, polymer: float, wall_temperature: float, fouling: float
    ) -> float:
        """Return UA between batch and jacket, kW/K, for a fouling resistance in m² K/kW."""
        viscosity = self.viscosity(monomer, polymer, wall_temperature)
        film = self.film_coefficient * math.exp(-self.film_viscosity_slope * viscosity)
        return self.wetted_area(monomer, polymer) * film / (1 + film * fouling)
