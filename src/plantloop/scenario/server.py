"""The ``[server]`` table: where the plant listens, and for whom."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from plantloop.errors import ScenarioError
from plantloop.plant_server.opcua.endpoint import Endpoint
from plantloop.plant_server.settings import Settings


def _endpoint(url: str) -> str:
    return str(Endpoint.parse(url))


class ServerTable(Settings):
    """``[server]``."""

    endpoint: Annotated[str, AfterValidator(_endpoint)] | None = None
    insecure: bool = False

    @property
    def address(self) -> Endpoint | None:
        return None if self.endpoint is None else Endpoint.parse(self.endpoint)


def read_server(server: ServerTable, folder: Path) -> ServerTable:
    """Check the table, and return it as it holds from any folder."""
    endpoint = server.address
    if endpoint is not None and not endpoint.is_loopback and not server.insecure:
        raise ScenarioError(
            f"anyone who can reach {endpoint.host} could drive the plant, with no password; "
            "listen on 127.0.0.1, or set server.insecure = true",
            "server.endpoint",
        )
    return server
