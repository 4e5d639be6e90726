"""TCP socket options for the drivers."""

import socket
import struct
import sys
from contextlib import suppress

_NO_LINGERING = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


def drop_unsent_on_close(link: socket.socket) -> None:
    """Make closing discard what is unsent. The system could deliver it minutes later."""
    with suppress(OSError):
        link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGERING)
