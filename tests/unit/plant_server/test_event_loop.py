import asyncio
import socket
import time

import pytest

from plantloop.controllers.client import new_event_loop


def test_a_stop_signal_that_comes_while_a_reply_is_read_ends_the_controller():
    class Interrupted(asyncio.Protocol):
        def data_received(self, data):
            raise KeyboardInterrupt

    async def wait_for_ever(ours, theirs):
        transport, _ = await asyncio.get_running_loop().create_connection(Interrupted, sock=ours)
        theirs.send(b"reply")
        try:
            await asyncio.sleep(30)
        finally:
            transport.close()

    ours, theirs = socket.socketpair()
    runner = asyncio.Runner(loop_factory=new_event_loop)
    with theirs, runner, pytest.raises(KeyboardInterrupt):
        runner.run(wait_for_ever(ours, theirs))


def test_a_slow_law_does_not_use_up_the_next_time_out():
    async def waited():
        time.sleep(0.2)
        start = time.perf_counter()
        await asyncio.sleep(0.1)
        return time.perf_counter() - start

    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        assert runner.run(waited()) > 0.09
