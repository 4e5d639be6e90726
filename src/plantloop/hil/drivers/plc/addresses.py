"""NodeIds as users write them. Reading one needs neither a server nor asyncua."""

import base64
import re
import uuid
from typing import NamedTuple

_FORM = re.compile(r"(?:ns=([0-9]{1,5});|nsu=([^;]+);)?([isgb])=(.+)")


class NodeAddress(NamedTuple):
    """A node of the other server.

    Attributes:
        namespace: An index, or a URI.
    """

    namespace: int | str
    identifier: int | str | uuid.UUID | bytes

    @classmethod
    def parse(cls, text: str) -> "NodeAddress":
        """Read the standard's text form.

        Raises:
            ValueError: It is not a NodeId.
        """
        try:
            if match := _FORM.fullmatch(text.strip()):
                index, uri, kind, name = match.groups()
                if int(index or 0) < 2**16:
                    return cls(uri or int(index or 0), _identifier(kind, name))
        except ValueError:
            pass
        raise ValueError(
            "must be a NodeId such as 'ns=2;s=TT102', 'ns=2;i=7' or 'nsu=<uri>;s=TT102', "
            f"not {text!r}"
        )


def _identifier(kind: str, name: str) -> int | str | uuid.UUID | bytes:
    if kind == "s":
        return name
    if kind == "g":
        return uuid.UUID(name)
    if kind == "b":
        return base64.b64decode(name, validate=True)
    if not 0 <= int(name) < 2**32:
        raise ValueError(name)
    return int(name)
