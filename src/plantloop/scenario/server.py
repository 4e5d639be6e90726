"""The ``[server]`` table: the plant server's endpoint and security."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from plantloop.core.errors import ScenarioError
from plantloop.core.files import expand_home
from plantloop.core.settings import Settings
from plantloop.protocol.endpoint import Endpoint, is_loopback


def _endpoint(url: str) -> str:
    return str(Endpoint.parse(url))


class ServerTable(Settings):
    """``[server]``."""

    endpoint: Annotated[str, AfterValidator(_endpoint)] | None = None
    security: Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")] | None = None
    insecure: bool = False

    @property
    def address(self) -> Endpoint | None:
        return None if self.endpoint is None else Endpoint.parse(self.endpoint)

    @property
    def security_folder(self) -> Path | None:
        return None if self.security is None else Path(self.security)


def read_server(server: ServerTable, folder: Path) -> ServerTable:
    """Check the table, and return it with an absolute security folder.

    The security folder need not exist: a controller's computer reads the same scenario.
    """
    if server.security is not None:
        if server.insecure:
            raise ScenarioError("contradicts server.security; remove one", "server.insecure")
        path = (folder / expand_home(server.security)).absolute()
        return server.model_copy(update={"security": str(path)})
    endpoint = server.address
    if endpoint is not None and not is_loopback(endpoint.host) and not server.insecure:
        raise ScenarioError(
            f"anyone who can reach {endpoint.host} could drive the plant, with no password; "
            "listen on 127.0.0.1, name a folder from 'plantloop security new' as server.security, "
            "or set server.insecure = true",
            "server.endpoint",
        )
    return server
