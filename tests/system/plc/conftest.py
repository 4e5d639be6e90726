import pytest

from support.plc import FakePlc


@pytest.fixture(scope="package")
def fake_plc():
    server = FakePlc()
    yield server
    server.close()


@pytest.fixture
def server(fake_plc):
    yield fake_plc.load()
    fake_plc.frozen = False
