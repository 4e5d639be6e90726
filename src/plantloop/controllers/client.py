"""The controller process: one law against a plant server, at one round trip per sample.

The law runs on the event loop's own thread, between two requests. The connection has no other
work at that time and is set up to outlast any law, so a worker thread would add only latency.
"""

import asyncio
import os
import signal
import time
import uuid
from collections.abc import Callable
from contextlib import suppress

from asyncua import ua
from structlog.typing import FilteringBoundLogger

from plantloop.controllers.runner import LawRunner
from plantloop.core.errors import InputError, LinkError, describe
from plantloop.core.law import Law
from plantloop.core.messages import FaultMessage, PrepareMessage, SampleMessage
from plantloop.core.plan import Context, ControllerPlan
from plantloop.protocol import exchange, node_ids
from plantloop.protocol.connection import BrokenLinkError, PlantConnection, connect
from plantloop.protocol.endpoint import Endpoint
from plantloop.protocol.security.credentials import Credentials

# A server answers within half a second. In lockstep nothing is gained by giving up early, and a
# slow model may keep it busy for long.
_REALTIME_TIMEOUT = 3.0
_LOCKSTEP_TIMEOUT = 60.0
_RECONNECT_SECONDS = 0.2


class ControllerClient:
    """Runs a law until the plant's run ends, through any number of broken links and servers.

    After each break the law is built anew, from the server's context and what it had learnt in
    that server's run. Whatever it was about to send is dropped, so no old move is ever sent late.
    """

    def __init__(
        self,
        controller: ControllerPlan,
        build_law: Callable[[Context, str], Law],
        log: FilteringBoundLogger,
    ) -> None:
        self._controller = controller
        self._build_law = build_law
        self._log = log
        self._process = uuid.uuid4().hex
        self._server = ""
        self._run_is_over = False

    async def run(self, endpoint: Endpoint, login: Credentials | None = None) -> bool:
        """Return whether the law lasted until the end of the run.

        Raises:
            InputError: The server has no free seat for this controller.
            LinkError: What answers is not a plant or not trusted, refuses the login, or has given
                the seat to another process.
        """
        self._log.info(f"waiting for the plant server at {endpoint}")
        while not self._run_is_over:
            try:
                async with connect(endpoint, as_controller=True, login=login) as plant:
                    if not await self._serve(plant, endpoint):
                        return False
            except BrokenLinkError as error:
                if not self._run_is_over:
                    self._log.warning(f"{error}; waiting for it")
                    await asyncio.sleep(_RECONNECT_SECONDS)
        self._log.info("the plant's run has ended")
        return True

    async def _serve(self, plant: PlantConnection, endpoint: Endpoint) -> bool:
        name, wiring = self._controller.name, self._controller.wiring
        request = exchange.AttachRequest(
            exchange.VERSION, name, wiring, self._process, self._server
        )
        welcome = await _exchange(plant, request)
        if isinstance(welcome, exchange.RefusalResponse):
            raise InputError(f"the plant at {endpoint} refused '{name}': {welcome.reason}")
        if not isinstance(welcome, exchange.AttachResponse):
            self._run_is_over = True
            return True
        self._server = welcome.server
        plant.set_timeout(_REALTIME_TIMEOUT if welcome.realtime else _LOCKSTEP_TIMEOUT)
        self._log.info("attached", sample_time=welcome.context.sample_time)
        try:
            runner = LawRunner(self._build_law(welcome.context, welcome.memory), wiring)
            await self._follow(plant, runner, welcome.context.batches)
        except LinkError:
            raise
        except (Exception, SystemExit) as error:
            failure = describe(error)
            self._log.exception(f"the law of controller '{name}' raised {failure}")
            with suppress(LinkError):
                await _exchange(plant, exchange.DetachRequest(failure))
            return False
        return True

    async def _follow(self, plant: PlantConnection, runner: LawRunner, batches: int) -> None:
        request: exchange.Request = exchange.PollRequest()
        while not isinstance(
            response := await _exchange(plant, request), exchange.FinishedResponse
        ):
            if isinstance(response, exchange.RefusalResponse):
                raise LinkError(f"the plant server dropped this controller: {response.reason}")
            if isinstance(response, FaultMessage):
                _suffer(response)
            elif isinstance(response, SampleMessage) and response.role == "end":
                # The server may be gone by the time that a slow law has learnt from the last batch.
                self._run_is_over = response.batch == batches
            request = (
                runner.handle(response)
                if isinstance(response, SampleMessage | PrepareMessage)
                else exchange.PollRequest()
            )
        self._run_is_over = True


def _suffer(blow: FaultMessage) -> None:
    if blow.kind == "kill":
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    time.sleep(blow.seconds)


async def _exchange(plant: PlantConnection, request: exchange.Request) -> exchange.Response:
    argument = ua.Variant(exchange.encode_request(request), ua.VariantType.ByteString)
    result = await plant.call(node_ids.EXCHANGE, argument)
    if result.StatusCode.value == ua.StatusCodes.BadUserAccessDenied:
        raise LinkError("the plant server gives a seat only to a user with the role controller")
    if not result.StatusCode.is_good():
        raise LinkError(f"the plant server answered {result.StatusCode.name}")
    return exchange.decode_response(result.OutputArguments[0].Value)
