import pytest

from support.plc import StandIn


@pytest.fixture(scope="package")
def stand_in():
    server = StandIn()
    yield server
    server.close()


@pytest.fixture
def server(stand_in):
    yield stand_in.load()
    stand_in.frozen = False
