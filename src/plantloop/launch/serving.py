"""The server process: an engine, its record and its OPC UA server, from start to finish."""

import asyncio
import gc
import time
from collections.abc import Callable
from contextlib import suppress

from plantloop.errors import describe
from plantloop.launch.progress import Progress
from plantloop.launch.stopping import on_stop_signals
from plantloop.logs import Log, forward_asyncua
from plantloop.plant_server.engine.core import Engine
from plantloop.plant_server.engine.journal import Outcome
from plantloop.plant_server.opcua.endpoint import Endpoint
from plantloop.plant_server.opcua.server import PlantServer
from plantloop.record.data import Header
from plantloop.record.folder import RunFolder
from plantloop.record.recorder import CHECKPOINT_SECONDS, Recorder
from plantloop.scenario.loading import Scenario


class Serving:
    """One served run. ``stop`` and ``controller_exited`` may be called from any thread."""

    def __init__(self, scenario: Scenario, name: str, folder: RunFolder, log: Log) -> None:
        forward_asyncua(log)
        mode = scenario.resolved["clock"]["mode"]
        self._log = log
        self._recorder = Recorder(folder.record, Header.of(scenario, name, mode), log)
        self._engine = Engine(scenario.plan, scenario.plant, self._recorder.emit)
        self._server = PlantServer(self._engine)
        self._loop = asyncio.new_event_loop()

    def run(
        self,
        endpoint: Endpoint,
        on_listening: Callable[[Endpoint], None],
        on_progress: Callable[[Progress], None] = lambda _: None,
        start_limit: float | None = None,
    ) -> Outcome:
        """Serve until the run ends, and close its record.

        Args:
            endpoint: Where to listen.
            on_listening: Is told the endpoint, with the port that was picked.
            on_progress: Is called a few times a second, and once more at the end.
            start_limit: Wall seconds after which a clock that has not started fails the run.

        Raises:
            InputError: The endpoint cannot be used.
        """
        with (
            on_stop_signals(lambda name: self.stop(Outcome("interrupted", f"stopped by {name}"))),
            asyncio.Runner(loop_factory=lambda: self._loop) as runner,
        ):
            try:
                runner.run(self._serve(endpoint, on_listening, on_progress, start_limit))
            finally:
                self._engine.stop(Outcome("failed", "the server did not start"))
                on_progress(Progress.of(self._engine))
                outcome = self._recorder.close(self._engine)
            runner.run(self._server.close())
        return outcome

    def stop(self, outcome: Outcome) -> None:
        self._soon(lambda: self._engine.stop(outcome))

    def controller_exited(self, name: str, status: int) -> None:
        """Record the end of a controller's process. Before the start, that ends the run."""

        def take_note() -> None:
            engine = self._engine
            if engine.outcome is not None:
                return
            how = f"signal {-status}" if status < 0 else f"status {status}"
            message = f"the process of controller '{name}' ended with {how}"
            engine.process.note("warning", "exited", name, message)
            if not engine.started:
                engine.stop(Outcome("failed", engine.lost_owners or f"{message} before the start"))

        self._soon(take_note)

    def _soon(self, action: Callable[[], None]) -> None:
        def act() -> None:
            action()
            self._server.wake()

        with suppress(RuntimeError):  # the loop has closed, so the run is over anyway
            self._loop.call_soon_threadsafe(act)

    async def _serve(
        self,
        endpoint: Endpoint,
        on_listening: Callable[[Endpoint], None],
        on_progress: Callable[[Progress], None],
        start_limit: float | None,
    ) -> None:
        # The standard address space is a million objects that never become garbage. Scanning
        # them would stop the clock for tenths of a second at a time.
        gc.disable()
        try:
            endpoint = await self._server.listen(endpoint)
        finally:
            gc.freeze()
            gc.enable()
        self._log.info("listening", endpoint=str(endpoint))
        on_listening(endpoint)

        engine, listening_since = self._engine, time.monotonic()
        clock = asyncio.create_task(self._server.run())
        while not clock.done():
            await asyncio.wait([clock], timeout=CHECKPOINT_SECONDS)
            self._recorder.checkpoint(engine)
            on_progress(Progress.of(engine))
            waited = time.monotonic() - listening_since
            if start_limit is not None and not engine.started and waited > start_limit:
                self.stop(Outcome("failed", f"still {engine.reason} after {start_limit:g} s"))
        if (error := clock.exception()) is not None:
            self._log.error("the server failed", exc_info=error)
            engine.stop(Outcome("failed", f"the server failed: {describe(error)}"))
        elif engine.error is not None:
            self._log.debug("the plant's exception", exc_info=engine.error)
