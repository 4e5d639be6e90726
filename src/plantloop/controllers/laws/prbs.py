"""A pseudo-random test signal on two or more levels."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from plantloop.controllers.excitation.open_loop import Excitation, SwitchingSettings
from plantloop.controllers.excitation.signals import PRBS_PERIOD, prbs_levels
from plantloop.core.plan import Context
from plantloop.core.settings import Positive


class PrbsSettings(SwitchingSettings):
    """The sequence.

    Attributes:
        hold_time: Seconds for which each level is held.
        levels: Their number, evenly spaced over ``limits``. Two cannot reveal a nonlinearity.
        seed: The shift register's first state. Inputs that move at once need different ones.
    """

    hold_time: Positive
    levels: Literal[2, 4, 8] = 2
    seed: Annotated[int, Field(ge=1, le=PRBS_PERIOD)] = 89


class Prbs(Excitation):
    """Pseudo-random test signal on 2, 4 or 8 levels, for identification.

    It repeats after 127 hold times.
    """

    Settings = PrbsSettings
    settings: PrbsSettings

    def __init__(self, settings: PrbsSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._check_values(settings.limits, "limits")
        self._check_hold_time(settings.hold_time, "hold_time")
        values = np.linspace(settings.limits[0], settings.limits[1], settings.levels)
        self._period: list[float] = values[prbs_levels(settings.levels, settings.seed)].tolist()

    def _signal(self, elapsed: float) -> float:
        return self._period[int(elapsed / self.settings.hold_time) % PRBS_PERIOD]
