"""The event loop of a controller process: uvloop, which takes a tenth off a lockstep sample."""

import asyncio
import sys
from typing import Any, NoReturn


def new_event_loop() -> asyncio.AbstractEventLoop:
    """Return a loop that a KeyboardInterrupt ends, wherever it is raised."""
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    import uvloop

    loop = uvloop.new_event_loop()
    loop.set_exception_handler(_on_exception)
    return loop


def _on_exception(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    # uvloop takes one that is raised while a reply is being read for a mere broken connection.
    if isinstance(error := context.get("exception"), KeyboardInterrupt) and "transport" in context:
        loop.call_soon(_raise, error)
    else:
        loop.default_exception_handler(context)


def _raise(error: BaseException) -> NoReturn:
    raise error
