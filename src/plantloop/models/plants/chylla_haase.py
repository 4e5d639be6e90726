"""The Chylla-Haase semibatch polymerization reactor.

The challenge problem is that of R. W. Chylla and D. R. Haase, Computers & Chemical Engineering
17(3) (1993), in the form used by R. Kamesh and K. Y. Rani, IEEE Transactions on Neural Networks
and Learning Systems (2017), doi 10.1109/TNNLS.2016.2614878. docs/chylla-haase.md gives the
equations, and where they depart from that paper.
"""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Annotated, ClassVar

from pydantic import Field

from plantloop.core.plant import Plant
from plantloop.core.settings import NonNegative, Positive
from plantloop.core.signals import Signal
from plantloop.models.integration import integrate
from plantloop.models.plants import _polymerization as contents

BATCH_LENGTHS = {"A": 9600.0, "B": 10500.0}  # s
COOLING_WATER_TEMPERATURES = {"summer": 294.26, "winter": 278.71}  # K

_STEP = 0.6  # s; it divides the sample time and both delays
_MAX_SAMPLE = 3600  # s
_time_of = itemgetter(0)

Delay = Annotated[float, Field(ge=0, le=3600)]


class ChyllaHaaseParameters(contents.Polymerization):
    """The reactor's contents, with its jacket loop and utilities."""

    presets: ClassVar[contents.Presets] = {
        "product": contents.PRODUCTS,
        "season": {
            season: {
                "ambient_temperature": contents.AMBIENT_TEMPERATURES[season],
                "cooling_water_temperature": water,
            }
            for season, water in COOLING_WATER_TEMPERATURES.items()
        },
    }

    batch_number: Annotated[int, Field(ge=1, le=5)] = 1
    fouling_per_batch: NonNegative = 0.176  # m² K/kW
    coolant_mass: Positive = 21.455  # kg
    coolant_flow: Positive = 0.9412  # kg/s
    jacket_delay: Delay = 22.8  # s
    recirculation_delay: Delay = 15  # s
    utility_time_constant: Positive = 40.2  # s
    cooling_water_temperature: contents.Kelvin
    steam_temperature: contents.Kelvin = 449.82
    water_valve_gain: NonNegative = 0.8
    steam_valve_gain: NonNegative = 0.15


class DelayLine:
    """A value as it was ``delay`` seconds ago, interpolated. It keeps no more than it needs."""

    def __init__(self, delay: float, initial: float) -> None:
        self._delay = delay
        self._points = [(-delay - 1, initial), (0.0, initial)]

    def record(self, time: float, value: float) -> None:
        """Store the value at a time, and drop the points that the delay has passed."""
        self._points.append((time, value))
        del self._points[: bisect_right(self._points, time - self._delay, key=_time_of) - 1]

    def output(self, time: float, present: float) -> float:
        """Return the delayed value. A delay shorter than a step needs the ``present`` input."""
        past = time - self._delay
        after = bisect_right(self._points, past, key=_time_of)
        start, first = self._points[after - 1]
        if past == start:
            return first
        end, second = self._points[after] if after < len(self._points) else (time, present)
        return first + (second - first) * (past - start) / (end - start)


def _thermometer(tag: str) -> Signal:
    return Signal(tag, "measurement", "K", (270, 450), noise=0.01)


class ChyllaHaaseReactor(Plant):
    """Chylla-Haase semibatch polymerization reactor, with a split-range jacket and fouling.

    The state is the monomer and polymer masses (kg), the reactor and jacket outlet temperatures
    (K), and the rise in temperature that steam or cold water gives the recirculated coolant (K).
    That last state replaces the delayed derivative in the paper's equation 40.
    """

    Parameters = ChyllaHaaseParameters
    parameters: ChyllaHaaseParameters
    signals = (
        _thermometer("reactor_temperature"),
        _thermometer("jacket_inlet_temperature"),
        _thermometer("jacket_outlet_temperature"),
        Signal("monomer_feed_rate", "measurement", "kg/s", (0, 0.01)),
        Signal("monomer_mass", "measurement", "kg", (0, 60)),
        Signal("polymer_mass", "measurement", "kg", (0, 60)),
        Signal("valve_position", "actuator", "%", (0, 100), initial=50, safe=0),
        Signal("feed_valve", "actuator", "1", (0, 1), initial=1, safe=0),
        Signal("feed_factor", "disturbance", "1", (0.8, 1.2), initial=1),
        Signal("impurity_factor", "disturbance", "1", (0.8, 1.2), initial=1),
    )
    sample_time = 6.0

    def __init__(self, parameters: ChyllaHaaseParameters) -> None:
        super().__init__(parameters)
        self.batch_length = BATCH_LENGTHS[parameters.product]

    def reset(self, batch: int) -> None:
        reactor = self.parameters
        ambient = reactor.ambient_temperature
        earlier_batches = (reactor.batch_number - 1) + (batch - 1)
        self._fouling = reactor.fouling_per_batch * earlier_batches
        self._time = 0.0
        self._state: Sequence[float] = (0.0, reactor.initial_polymer_mass, ambient, ambient, 0.0)
        self._inlet = ambient
        self._jacket = DelayLine(reactor.jacket_delay, ambient)
        self._recirculation = DelayLine(reactor.recirculation_delay, ambient)

    def apply(self, inputs: Mapping[str, float]) -> None:
        reactor = self.parameters
        position = inputs["valve_position"]
        self._inputs = inputs
        if position < 50:
            self._utility_temperature = reactor.cooling_water_temperature
            self._utility_gain = reactor.water_valve_gain * math.pow(30, -position / 50)
        else:
            self._utility_temperature = reactor.steam_temperature
            opening = math.pow(30, position / 50 - 2) if position > 50 else 0.0
            self._utility_gain = reactor.steam_valve_gain * opening

    def measure(self) -> Mapping[str, float]:
        monomer, polymer, temperature, outlet, _ = self._state
        # Rounded as the engine's clock is, so that a feed starts on its own sample.
        recipe = self.parameters.feed(round(self._time, 6))
        return {
            "reactor_temperature": temperature,
            "jacket_inlet_temperature": self._inlet,
            "jacket_outlet_temperature": outlet,
            "monomer_feed_rate": self._inputs["feed_valve"] * recipe,
            "monomer_mass": monomer,
            "polymer_mass": polymer,
        }

    def advance(self, seconds: float) -> None:
        if seconds > _MAX_SAMPLE:
            raise ValueError(f"a sample may last {_MAX_SAMPLE} s at most, not {seconds:g} s")
        start = self._time
        steps = math.ceil(seconds / _STEP)
        feed_scale = self._inputs["feed_valve"] * self._inputs["feed_factor"]
        step = seconds / steps
        latest: tuple[object, float, Sequence[float]] = (None, 0.0, ())

        def derivatives(time: float, state: Sequence[float]) -> Sequence[float]:
            # Each step ends with the slope that the next one begins with.
            nonlocal latest
            if state is not latest[0] or feed != latest[1]:
                latest = state, feed, self._derivatives(feed, time, state)
            return latest[2]

        for count in range(1, steps + 1):
            # The mean, so that the mass fed is exact when a window's edge falls inside a step.
            feed = feed_scale * self.parameters.mean_feed(self._time, step)
            state = integrate(derivatives, self._time, self._state, step, math.inf)
            self._finish_step(start + seconds * count / steps, state)

    def _finish_step(self, time: float, state: Sequence[float]) -> None:
        self._time = time
        self._state = state
        *_, outlet, rise = state
        self._inlet = rise + self._recirculation.output(time, outlet)
        self._recirculation.record(time, outlet)
        self._jacket.record(time, self._inlet)

    def _derivatives(self, feed: float, time: float, state: Sequence[float]) -> Sequence[float]:
        reactor = self.parameters
        monomer, polymer, temperature, outlet, rise = state
        inlet = rise + self._recirculation.output(time, outlet)
        jacket = (inlet + outlet) / 2

        rate_constant = reactor.rate_constant(monomer, polymer, temperature)
        reaction = self._inputs["impurity_factor"] * rate_constant * monomer
        wall = (temperature + jacket) / 2
        conductance = reactor.conductance(monomer, polymer, wall, self._fouling)
        cooling = conductance * (temperature - jacket)
        heating = reactor.net_heat(reaction, feed, temperature) - cooling
        flushing = reactor.coolant_flow * (self._jacket.output(time, inlet) - outlet)
        utility = self._utility_gain * (self._utility_temperature - inlet)
        return (
            feed - reaction,
            reaction,
            heating / reactor.heat_capacity(monomer, polymer),
            (flushing + cooling / reactor.water_heat_capacity) / reactor.coolant_mass,
            (utility - rise) / reactor.utility_time_constant,
        )


ReactorParameters = ChyllaHaaseParameters  # its released name
