"""The engineering units that plantloop knows, and the conversion between temperature scales."""

from typing import NamedTuple


class Unit(NamedTuple):
    """A unit of measure.

    Attributes:
        code: Its code in UNECE Recommendation 20, which OPC UA uses.
        quantity: The kind of thing that it measures.
        spellings: The ways in which a tag or a device may write it, the usual one first.
    """

    code: str
    quantity: str
    spellings: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.spellings[0]


# By quantity, then by code.
_SPELLINGS = {
    "temperature": {
        "CEL": "degC °C ºC ℃ C degreesC Celsius",
        "KEL": "K °K degK kelvin",
        "FAH": "degF °F ºF ℉ F degreesF Fahrenheit",
    },
    "power": {"WTT": "W watt", "KWT": "kW"},
    "ratio": {"P1": "% percent"},
    "pressure": {
        "PAL": "Pa", "KPA": "kPa", "MPA": "MPa", "BAR": "bar", "MBR": "mbar", "PS": "psi",
        "ATM": "atm",
    },
    "volume flow": {
        "40": "ml/s", "41": "ml/min", "L2": "l/min", "E32": "l/h", "MQS": "m³/s m3/s",
        "MQH": "m³/h m3/h",
    },
    "mass flow": {"KGS": "kg/s", "F31": "kg/min", "E93": "kg/h", "F28": "g/min"},
    "concentration": {"C38": "mol/L", "B46": "kmol/m³ kmol/m3"},
    "mass": {"GRM": "g", "KGM": "kg"},
    "length": {"MMT": "mm", "CMT": "cm", "MTR": "m"},
    "volume": {"MLT": "ml", "LTR": "l", "MTQ": "m³ m3"},
    "rotational speed": {"RPM": "rpm r/min"},
    "voltage": {"VLT": "V"},
    "current": {"AMP": "A"},
    "time": {"SEC": "s", "MIN": "min", "HUR": "h"},
}  # fmt: skip
UNITS = {
    code: Unit(code, quantity, tuple(spellings.split()))
    for quantity, codes in _SPELLINGS.items()
    for code, spellings in codes.items()
}
CELSIUS = UNITS["CEL"]

_EQUAL_UNITS = frozenset({"C38", "B46"})
# Each scale's degrees per kelvin, and its reading at 0 degC.
_TEMPERATURE_SCALES = {"CEL": (1.0, 0.0), "KEL": (1.0, 273.15), "FAH": (1.8, 32.0)}


def find_unit(text: str) -> Unit | None:
    """Return the unit that is written like this. Spaces do not count, nor does letter case."""
    wanted = "".join(text.split())
    for unit in UNITS.values():
        for spelling in unit.spellings:
            # Case does count in a single letter and in the prefix M.
            is_exact = spelling[0] == "M" or (len(spelling) == 1 and spelling != "l")
            if wanted == spelling or (not is_exact and wanted.lower() == spelling.lower()):
                return unit
    return None


def are_equal(first: Unit, second: Unit) -> bool:
    """Whether a number means the same in both units."""
    return first == second or {first.code, second.code} == _EQUAL_UNITS


def convert_temperature(value: float, source: Unit, target: Unit) -> float:
    """Return a temperature on another scale."""
    source_degree, source_zero = _TEMPERATURE_SCALES[source.code]
    target_degree, target_zero = _TEMPERATURE_SCALES[target.code]
    return (value - source_zero) / source_degree * target_degree + target_zero
