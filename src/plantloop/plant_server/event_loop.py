"""An event loop whose timers are as fine as the system's."""

import asyncio
import select
import selectors
import sys

_FINE_WAIT_SECONDS = 0.03
_MAX_SELECT_DESCRIPTOR = 1024

if sys.platform == "linux":

    class _FineSelector(selectors.EpollSelector):
        """epoll rounds a wait up to whole milliseconds, so select waits for it instead."""

        def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
            if timeout is not None and 0 < timeout < _FINE_WAIT_SECONDS:
                select.select([self.fileno()], [], [], timeout)
                return super().select(0)
            # A long wait is cut short, as the system lets it overrun by a thousandth.
            return super().select(timeout and 0.998 * timeout - _FINE_WAIT_SECONDS / 2)


def new_event_loop() -> asyncio.AbstractEventLoop:
    """Return a loop for a plant server."""
    if sys.platform == "linux":
        selector = _FineSelector()
        if selector.fileno() < _MAX_SELECT_DESCRIPTOR:
            return asyncio.SelectorEventLoop(selector)
        selector.close()
    return asyncio.new_event_loop()
