"""asyncua's client, corrected to keep to the sizes that a server acknowledges (part 6, 7.1.2)."""

from asyncua import Client

from plantloop.protocol import limits

_MAX_RESPONSE_BYTES = 2 * limits.MAX_CONTROLLER_REQUEST_BYTES
# Every server must take chunks of this size.
_STANDARD_CHUNK_BYTES = 8192


class NegotiatingClient(Client):
    """A client that sends no chunk larger than the server receives.

    asyncua adopts the server's sizes as its own. That swaps the two buffers, and applies the
    server's limits on requests to responses.
    """

    async def send_hello(self) -> None:
        await super().send_hello()
        assert self.uaclient.protocol is not None
        agreed = self.uaclient.protocol._connection._limits
        # The smaller is right also for a server that has swapped them, as asyncua's own does.
        smaller = min(agreed.max_recv_buffer, agreed.max_send_buffer)
        is_usable = smaller >= limits.MIN_CHUNK_BYTES
        agreed.max_send_buffer = smaller if is_usable else _STANDARD_CHUNK_BYTES
        agreed.max_recv_buffer = _MAX_RESPONSE_BYTES
        agreed.max_message_size = _MAX_RESPONSE_BYTES
        agreed.max_chunk_count = 0
