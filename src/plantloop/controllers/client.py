"""The controller process: one law against a plant server, at one round trip per sample.

The law runs on the event loop's own thread, between two requests. The connection has no other
work at that time and is set up to outlast any law, so a worker thread would add only latency.
"""

from collections.abc import Callable
from contextlib import suppress

from asyncua import ua
from structlog.typing import FilteringBoundLogger

from plantloop.controllers.connection import PlantConnection, connect
from plantloop.controllers.law import Law
from plantloop.controllers.runner import LawRunner
from plantloop.errors import InputError, LinkError, describe
from plantloop.plant_server.engine.messages import Offer, Prepare
from plantloop.plant_server.engine.plan import Context, ControllerPlan
from plantloop.plant_server.opcua import link, names
from plantloop.plant_server.opcua.endpoint import Endpoint


async def run_controller(
    endpoint: Endpoint,
    controller: ControllerPlan,
    build_law: Callable[[Context], Law],
    log: FilteringBoundLogger,
) -> bool:
    """Run a law until the plant's run ends, and return whether the law lasted that long.

    The law is built from the server's context, so the plant alone sets the sample time.

    Raises:
        InputError: The server has no free seat for this controller.
        LinkError: The server went away.
    """
    log.info(f"waiting for the plant server at {endpoint}")
    async with connect(endpoint, as_controller=True) as plant:
        welcome = await _exchange(
            plant, link.Attach(link.VERSION, controller.name, controller.wiring)
        )
        if not isinstance(welcome, link.Welcome):
            why = welcome.reason if isinstance(welcome, link.Refusal) else "its run has finished"
            raise InputError(f"the plant at {endpoint} refused '{controller.name}': {why}")
        log.info("attached", sample_time=welcome.context.sample_time)
        try:
            await _follow(plant, LawRunner(build_law(welcome.context), controller.wiring))
        except LinkError:
            raise
        except (Exception, SystemExit) as error:
            failure = describe(error)
            log.exception(f"the law of controller '{controller.name}' raised {failure}")
            with suppress(LinkError):
                await _exchange(plant, link.Leave(failure))
            return False
    log.info("the plant's run has ended")
    return True


async def _follow(plant: PlantConnection, runner: LawRunner) -> None:
    request: link.Request = link.Poll()
    while not isinstance(response := await _exchange(plant, request), link.Finished):
        if isinstance(response, link.Refusal):
            raise LinkError(f"the plant server dropped this controller: {response.reason}")
        request = runner.handle(response) if isinstance(response, Offer | Prepare) else link.Poll()


async def _exchange(plant: PlantConnection, request: link.Request) -> link.Response:
    argument = ua.Variant(link.encode_request(request), ua.VariantType.ByteString)
    result = await plant.call(names.EXCHANGE, argument)
    if not result.StatusCode.is_good():
        raise LinkError(f"the plant server answered {result.StatusCode.name}")
    return link.decode_response(result.OutputArguments[0].Value)


async def reset_trip(endpoint: Endpoint) -> bool:
    """Clear a plant's trip, and return whether it was tripped.

    Raises:
        LinkError: The server cannot be reached, or refuses.
    """
    async with connect(endpoint, as_controller=False) as plant:
        was_tripped = await plant.read_text(names.STATE) == "tripped"
        result = await plant.call(names.RESET)
        if not result.StatusCode.is_good():
            reason = await plant.read_text(names.REASON) or "the run has finished"
            raise LinkError(f"the plant refused the reset: {reason}")
        return was_tripped
