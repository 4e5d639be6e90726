"""The dashboard refuses an address, a users folder or a certificate that it cannot use."""

import socket

import pytest

from plantloop.core.errors import InputError
from plantloop.dashboard.listen_address import ListenAddress


def test_settings_that_cannot_work_are_refused(tmp_path):
    (tmp_path / "junk.pem").write_text("junk")
    with pytest.raises(InputError, match="has no users"):
        ListenAddress(users=tmp_path).check()
    for name in ("junk.pem", "missing.pem"):
        with pytest.raises(InputError, match="cannot serve HTTPS"):
            ListenAddress(certificate=tmp_path / name).check()
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="in use"):
        ListenAddress(port=taken.getsockname()[1]).listen()
