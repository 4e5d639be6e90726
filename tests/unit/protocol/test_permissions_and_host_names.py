"""Security folders with unusual permissions or host names."""

import errno
import socket
from pathlib import Path

import pytest
from cryptography import x509

from plantloop.core.errors import InputError
from plantloop.protocol.security.folder import SecurityFolder
from plantloop.protocol.security.users import read_users

from support.in_process_cli import command


def test_another_users_folder_is_named_as_closed(tmp_path, monkeypatch):
    folder = SecurityFolder(tmp_path / "plant")

    def closed(real):
        def call(path, *arguments, **options):
            if path.parent == folder.path:  # the tests may run as root, whom no mode keeps out
                raise PermissionError(errno.EACCES, "Permission denied", str(path))
            return real(path, *arguments, **options)

        return call

    for name in ("stat", "open"):
        monkeypatch.setattr(Path, name, closed(getattr(Path, name)))
    for use in (folder.create, folder.identity, lambda: read_users(folder.users)):
        with pytest.raises(InputError, match="Permission denied"):
            use()
    ended = command("dashboard", "--endpoint", "opc.tcp://127.0.0.1:1", "--users", folder.path)
    assert (ended.status, "Permission denied" in ended.output) == (2, True)


def test_a_name_that_fits_no_certificate_is_refused_unless_it_is_the_computers(
    tmp_path, monkeypatch
):
    with pytest.raises(InputError, match="neither a computer's name"):
        SecurityFolder(tmp_path / "plant").create(["ü" * 63])
    monkeypatch.setattr(socket, "gethostname", lambda: "rig (lab 2)")
    extensions = SecurityFolder(tmp_path / "plant").create().extensions
    names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert names.get_values_for_type(x509.DNSName) == ["localhost"]
