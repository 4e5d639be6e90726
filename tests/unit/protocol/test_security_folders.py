"""The command group ``security``, and the files that it keeps."""

import stat
import sys
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding
from typer.testing import CliRunner

from plantloop.cli.options import load, read_credentials
from plantloop.cli.security import security
from plantloop.core.errors import InputError
from plantloop.protocol.security import certificates
from plantloop.protocol.security.folder import MAX_REJECTED, SecurityFolder, listed
from plantloop.protocol.security.passwords import verify_password
from plantloop.protocol.security.users import UserRole, read_users

from support.commands import write_scenario

PASSWORD = "a long password"


def command(*arguments):
    result = CliRunner().invoke(security, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture
def plant(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PLANTLOOP_PASSWORD", PASSWORD)
    command("new", "plant", "--host", "rig.example", "--host", "192.0.2.7")
    return SecurityFolder(tmp_path / "plant")


def test_trusting_an_authority_says_that_it_admits_nobody_else(plant, tmp_path):
    now = datetime.now(UTC)
    key = certificates.make("any", [], now)[1]

    def issue(name, is_authority):
        issuer, subject = (x509.Name.from_rfc4514_string(f"CN={each}") for each in ("lab", name))
        span = now - timedelta(1), now + timedelta(1)
        draft = x509.CertificateBuilder(issuer, subject, key.public_key(), 1, *span)
        made = draft.add_extension(x509.BasicConstraints(is_authority, None), True)
        (tmp_path / name).write_bytes(certificates.to_der(made.sign(key, SHA256())))
        return certificates.read(tmp_path / name)

    issue("lab", is_authority=True)
    issued = issue("plc", is_authority=False)
    assert "none that it has issued is trusted" in command("trust", "plant", "lab")
    assert "an authority's" in command("show", "plant")
    assert "names a trusted authority as its issuer" in plant.trust_problem(issued)
    assert "authority" not in command("trust", "plant", "plc")
    assert plant.trust_problem(issued) is None


def test_a_pair_trusts_each_other_until_one_is_removed(plant, tmp_path):
    command("new", "laptop", "--pair", "plant")
    laptop = SecurityFolder(tmp_path / "laptop")
    assert plant.trust_problem(laptop.require()) is laptop.trust_problem(plant.require()) is None
    assert certificates.fingerprint(laptop.require()) in command("show", "plant")
    if sys.platform != "win32":
        assert stat.S_IMODE(laptop.key.stat().st_mode) == 0o600

    with pytest.raises(InputError, match="did you mean 'laptop'"):
        command("remove", "plant", "--certificate", "laptp")
    command("remove", "plant", "--certificate", "laptop")
    assert "is not trusted" in plant.trust_problem(laptop.require())
    (rejected,) = plant.rejected.iterdir()
    command("trust", "plant", rejected)
    assert plant.trust_problem(laptop.require()) is None
    assert not rejected.exists()


def test_a_key_is_never_overwritten_and_a_refusal_leaves_nothing(plant, tmp_path):
    key = plant.key.read_bytes()
    for arguments, problem in (
        (["plant"], "never overwritten"),
        (["other", "--host", "opc.tcp://rig:4840"], "neither a computer's name"),
        (["other", "--pair", "absent"], "not a security folder"),
    ):
        with pytest.raises(InputError, match=problem):
            command("new", *arguments)
    assert plant.key.read_bytes() == key
    assert [path.name for path in tmp_path.iterdir()] == ["plant"]


def test_a_user_is_added_changed_and_removed(plant, monkeypatch):
    with pytest.raises(InputError, match="add --role"):
        command("user", "plant", "ayşe")
    command("user", "plant", "ayşe", "--role", "operator")
    monkeypatch.setenv("PLANTLOOP_PASSWORD", "short")
    with pytest.raises(InputError, match="8 to 200 characters"):
        command("user", "plant", "ayşe")
    with pytest.raises(InputError, match="a user's name"):
        command("user", "plant", "run:controller", "--role", "viewer")

    user = read_users(plant.users)["ayşe"]
    assert user.role is UserRole.OPERATOR
    assert verify_password(PASSWORD, user.password_hash)
    assert PASSWORD.encode() not in plant.users.read_bytes()
    command("remove", "plant", "--user", "ayşe")
    assert read_users(plant.users) == {}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_pem_certificate_as_windows_saves_it(plant, tmp_path, encoding):
    pem = plant.require().public_bytes(Encoding.PEM).decode()
    (tmp_path / "it.crt").write_text(pem, encoding=encoding, newline="\r\n")
    assert certificates.read(tmp_path / "it.crt") == plant.require()
    with pytest.raises(InputError, match="is not a certificate"):
        command("trust", "plant", plant.key)


def test_a_certificate_out_of_date_is_refused_although_trusted(plant):
    for years, problem in ((-6, "expired on"), (1, "is not valid before")):
        made, _ = certificates.make("old", [], datetime.now(UTC) + timedelta(days=365 * years))
        plant.trust(made)
        assert problem in plant.trust_problem(made)


def test_a_key_of_another_certificate_is_named(plant, tmp_path):
    command("new", "other")
    plant.key.write_bytes((tmp_path / "other" / "key.pem").read_bytes())
    with pytest.raises(InputError, match="is not the key of"):
        plant.identity()


def test_untrusted_clients_cannot_fill_the_disk_or_choose_a_path(plant):
    data = certificates.to_der(plant.require()).replace(b"\x0c\x05plant", b"\x0c\x05../..")
    for number in range(MAX_REJECTED + 3):
        stranger = certificates.from_der(data[:-1] + bytes([number]))
        assert plant.trust_problem(stranger)
    assert len(listed(plant.rejected)) == MAX_REJECTED
    assert stranger in listed(plant.rejected).values()


def test_a_clients_options_go_together(plant, tmp_path, monkeypatch):
    assert read_credentials(None, None, None) is None
    assert read_credentials(plant.path, "someone", None).password == PASSWORD
    assert PASSWORD not in repr(read_credentials(plant.path, "someone", None))
    with pytest.raises(InputError, match="both --security DIR and --user NAME"):
        read_credentials(plant.path, None, None)
    with pytest.raises(InputError, match="the password file cannot be read") as caught:
        read_credentials(plant.path, "someone", tmp_path / PASSWORD)
    assert PASSWORD not in str(caught.value)
    monkeypatch.delenv("PLANTLOOP_PASSWORD")
    with pytest.raises(InputError, match="no terminal"):
        read_credentials(plant.path, "someone", None)


def test_beyond_loopback_a_scenario_needs_security_or_says_insecure(tmp_path, monkeypatch):
    def folder(*overrides, **table):
        server = {"endpoint": "opc.tcp://0.0.0.0:4840", **table}
        write_scenario(path, {"plant": {"model": "rd_column"}, "server": server})
        return load(str(path), list(overrides)).server.security_folder

    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "scenarios" / "lab.toml").parent.mkdir()
    assert folder(security="keys") == tmp_path / "scenarios" / "keys"
    assert folder("server.security=keys") == tmp_path / "keys"
    assert folder(insecure=True) is None
    for table, problem in (
        ({}, "could drive the plant"),
        ({"security": ""}, "server.security"),
        ({"security": "keys", "insecure": True}, "contradicts"),
    ):
        with pytest.raises(InputError, match=problem):
            folder(**table)
