"""The entry point of the process in which a model runs beside hardware.

The first message has the scenario's ``[plant]``. Each later one has calls of the model's methods.
The replies count the calls that are done, and carry the readings of each ``measure``.
"""

import faulthandler
import math
import pickle
import queue
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from plantloop.core.errors import DivergenceError, describe
from plantloop.core.signals import BadQuality
from plantloop.runtime.parent_pipe import Message, ParentPipe, signal_on_launcher_death
from plantloop.scenario.plants import read_plant
from plantloop.scenario.schema import PlantTable
from plantloop.scenario.validation import validate

_REPORT_SECONDS = 0.5


def main() -> None:
    """Make the server's calls until its pipe closes or the model fails."""
    signal_on_launcher_death("SIGKILL")
    with suppress(OSError):  # on Linux, be the first to go when memory runs out
        Path("/proc/self/oom_score_adj").write_text("1000", encoding="ascii")
    pipe = ParentPipe(pickled=True)
    # Bounded, so that the server's backlog is not copied into this process.
    messages: queue.Queue[Message | None] = queue.Queue(2)
    pipe.listen(messages.put, lambda: messages.put(None))
    try:
        _serve(messages, pipe.send)
    except (Exception, SystemExit) as error:
        has_diverged = isinstance(error, DivergenceError)
        problem = str(error) if has_diverged else describe(error)
        pipe.send(failed=problem, has_diverged=has_diverged, trace=traceback.format_exc())


def _serve(messages: "queue.Queue[Message | None]", send: Callable[..., None]) -> None:
    if (first := messages.get()) is None:
        return
    done = 0
    reported_at = -math.inf

    def report_now_and_then() -> None:
        nonlocal reported_at
        if time.monotonic() - reported_at > _REPORT_SECONDS:
            reported_at = time.monotonic()
            send(done=done)
            # This timer needs no interpreter lock. On every system it ends a model that hangs in
            # native code after its server has died.
            faulthandler.dump_traceback_later(first["timeout"], exit=True)

    report_now_and_then()
    model = read_plant(validate(PlantTable, first["plant"], "plant"), first["folder"]).model
    assert model is not None
    tags = [signal.tag for signal in model.signals if signal.kind == "measurement"]
    while True:
        report_now_and_then()
        try:
            if (message := messages.get(timeout=1)) is None:
                return
        except queue.Empty:
            continue
        result: Any = None
        for name, *arguments in pickle.loads(message["calls"]):
            report_now_and_then()
            result = getattr(model, name)(*arguments)
            done += 1
        # A measure is always the last call of its message.
        readings = {tag: _plain(result[tag]) for tag in tags} if name == "measure" else None
        send(done=done, readings=readings)


def _plain(reading: Any) -> float | BadQuality:
    """Return a reading in a type that brings none of the model's code into the server."""
    return reading if isinstance(reading, BadQuality) else float(reading)


if __name__ == "__main__":
    main()
