"""The batch transesterification under perfect temperature control."""

from collections.abc import Mapping, Sequence

from plantloop.core.signals import Signal
from plantloop.models.ode_model import OdeModel
from plantloop.models.plants import _transesterification as reaction


class IdealTransesterification(OdeModel):
    """The chemistry of batch_transesterification alone, with the temperature as its actuator.

    This is the six-state model of Gupta et al. (2022). The state is the concentrations (kmol/m³).
    """

    Parameters = reaction.Chemistry
    parameters: reaction.Chemistry
    signals = (
        *reaction.CONCENTRATIONS,
        Signal("reactor_temperature", "actuator", "K", reaction.TEMPERATURE_RANGE, 338, safe=338),
    )
    sample_time = 30.0
    batch_length = 6000.0
    max_step = 10.0

    def initial_state(self) -> Sequence[float]:
        return reaction.charge(self.parameters)

    def apply(self, inputs: Mapping[str, float]) -> None:
        super().apply(inputs)
        self._constants = reaction.rate_constants(self.parameters, inputs["reactor_temperature"])

    def outputs(self, state: Sequence[float]) -> Mapping[str, float]:
        return {signal.tag: value for signal, value in zip(self.signals, state, strict=False)}

    def derivatives(
        self, time: float, state: Sequence[float], inputs: Mapping[str, float]
    ) -> Sequence[float]:
        return reaction.formation_rates(self._constants, state)
