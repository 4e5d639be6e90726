"""The three reversible steps from triglyceride to FAME, shared by two plants.

With TG, DG, MG, E, M and GL for triglyceride, diglyceride, monoglyceride, FAME, methanol and
glycerol, each in kmol/m³::

    r1 = k1·TG·M - k2·DG·E     r2 = k3·DG·M - k4·MG·E     r3 = k5·MG·M - k6·GL·E

These are equations 41 to 46 of N. Gupta, R. De, H. Kodamana and S. Bhartiya, ACS Omega (2022),
doi 10.1021/acsomega.2c04255. docs/batch-transesterification.md gives each parameter's provenance.
"""

from collections.abc import Sequence
from math import exp

from plantloop.core.settings import NonNegative, Settings
from plantloop.core.signals import Signal

CONCENTRATIONS = (
    Signal("triglyceride", "measurement", "kmol/m³", (0, 0.5)),
    Signal("diglyceride", "measurement", "kmol/m³", (0, 0.5)),
    Signal("monoglyceride", "measurement", "kmol/m³", (0, 0.5)),
    Signal("fame", "measurement", "kmol/m³", (0, 1.5)),
    Signal("methanol", "measurement", "kmol/m³", (0, 3)),
    Signal("glycerol", "measurement", "kmol/m³", (0, 0.5)),
)
"""In the order of the state."""

FAME = 3
"""The product's place in the state."""

TEMPERATURE_RANGE = (273.15, 400.0)  # K


class Chemistry(Settings):
    """The rate constants, k = a·exp(-b/T), and the charge."""

    # Not verified against the paper's tables. Frequency factors are in m³/(kmol·min).
    a1: NonNegative = 3.92e7
    a2: NonNegative = 5.77e5
    a3: NonNegative = 5.88e12
    a4: NonNegative = 0.98e10
    a5: NonNegative = 5.35e3
    a6: NonNegative = 2.15e4
    # Activation energies over the gas constant, K.
    b1: NonNegative = 6614.83
    b2: NonNegative = 4997.98
    b3: NonNegative = 9993.96
    b4: NonNegative = 7366.64
    b5: NonNegative = 3231.18
    b6: NonNegative = 4824.87

    # Calibrated to the paper's three end points, kmol/m³.
    initial_triglyceride: NonNegative = 0.347
    initial_methanol: NonNegative = 2.082


def charge(chemistry: Chemistry) -> list[float]:
    """Return the concentrations at the start of a batch."""
    return [chemistry.initial_triglyceride, 0.0, 0.0, 0.0, chemistry.initial_methanol, 0.0]


def rate_constants(chemistry: Chemistry, temperature: float) -> tuple[float, ...]:
    """Return k1 to k6 in m³/(kmol·s), at a temperature in K."""
    return (
        chemistry.a1 / 60 * exp(-chemistry.b1 / temperature),
        chemistry.a2 / 60 * exp(-chemistry.b2 / temperature),
        chemistry.a3 / 60 * exp(-chemistry.b3 / temperature),
        chemistry.a4 / 60 * exp(-chemistry.b4 / temperature),
        chemistry.a5 / 60 * exp(-chemistry.b5 / temperature),
        chemistry.a6 / 60 * exp(-chemistry.b6 / temperature),
    )


def formation_rates(constants: Sequence[float], concentrations: Sequence[float]) -> list[float]:
    """Return the rate of change of each concentration, kmol/(m³·s)."""
    k1, k2, k3, k4, k5, k6 = constants
    triglyceride, diglyceride, monoglyceride, fame, methanol, glycerol = concentrations
    first = k1 * triglyceride * methanol - k2 * diglyceride * fame
    second = k3 * diglyceride * methanol - k4 * monoglyceride * fame
    third = k5 * monoglyceride * methanol - k6 * glycerol * fame
    total = first + second + third
    return [-first, first - second, second - third, total, -total, third]
