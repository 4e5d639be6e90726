"""Writes a PLC's safe values from outside a run."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from threading import Event

from plantloop.core.signals import Signal
from plantloop.hil.drivers.plc.driver import PlcDriver
from plantloop.hil.drivers.plc.points import lay_out
from plantloop.hil.drivers.plc.schema import OpcuaTable
from plantloop.hil.drivers.plc.session import SessionError
from plantloop.hil.interlock import PROBATION_SECONDS


class PlcSafeWriter(PlcDriver):
    """One attempt, in one session and on the caller's thread.

    Attributes:
        other_owner: The evidence that another run has the PLC, in which case nothing was written.
    """

    def __init__(self, table: OpcuaTable, signals: Sequence[Signal], period: float) -> None:
        super().__init__(table, lay_out(table, signals), period, deque())
        self.other_owner: str | None = None

    def make_safe(self, check_owner: bool, warn: Callable[[str], None]) -> dict[str, str]:
        """Write and confirm the safe values, and return the problem of each unconfirmed tag.

        Args:
            check_owner: Whether to see first that no run is counting the heartbeat.
            warn: Is told if that will take long.
        """
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            try:
                return runner.run(self._attempt(check_owner, warn))
            except SessionError as error:
                return dict.fromkeys(self._outputs, str(error))
            finally:
                runner.run(self._session.close())

    async def _attempt(self, check_owner: bool, warn: Callable[[str], None]) -> dict[str, str]:
        await self._connect()
        if check_owner and (counting := await self._watch_heartbeat(Event(), warn)):
            self.other_owner = "; ".join(counting.values())
            return dict.fromkeys(self._outputs, self.other_owner)
        return await self._confirm_safe(PROBATION_SECONDS)
