"""The settings that ``inmpc`` and ``batch_mpc`` share."""

from typing import Annotated

from pydantic import Field

from plantloop.controllers.common.settings import MaxChange, PerActuator, PerMeasurement, Tags
from plantloop.core.plant import Plant
from plantloop.core.settings import Positive, Span
from plantloop.models.nominal_settings import NominalModelSettings
from plantloop.models.ode_model import OdeModel

MAX_TAGS = 10

ControlHorizon = Annotated[int, Field(ge=1, le=20)]


class BatchSettings(NominalModelSettings):
    """The tags, weights and limits of a batch MPC.

    Each list follows the order of ``measurements`` or of ``actuators``, in their units.

    Attributes:
        measurements: The controlled measurements.
        actuators: The actuators that the law writes.
        setpoints: The set points that it follows; by default those named like the measurements.
        output_weights: The cost of each measurement's squared error.
        move_weights: The cost of each actuator's squared change.
        output_limits: ``[low, high]`` for each measurement. They are soft; by default none.
        limits: ``[low, high]`` for each actuator; by default its range.
        move_limits: Each actuator's greatest change from one sample to the next; by default none.
    """

    measurements: Annotated[Tags, Field(max_length=MAX_TAGS)]
    actuators: Annotated[Tags, Field(max_length=MAX_TAGS)]
    setpoints: PerMeasurement[str] | None = None
    output_weights: PerMeasurement[Positive]
    move_weights: PerActuator[Positive]
    output_limits: PerMeasurement[Span] | None = None
    limits: PerActuator[Span] | None = None
    move_limits: PerActuator[MaxChange] | None = None

    @classmethod
    def check_model(cls, found: type[Plant], reference: str) -> None:
        if not issubclass(found, OdeModel):
            raise ValueError(f"'{reference}' does not offer its equations; it must be an OdeModel")

    def build_model(self) -> OdeModel:
        model = super().build_model()
        assert isinstance(model, OdeModel)
        return model
