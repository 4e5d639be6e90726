"""A stored users.toml opens, and a damaged one is refused."""

import pytest

from plantloop.core.errors import InputError
from plantloop.protocol.security.passwords import hash_password, verify_password
from plantloop.protocol.security.users import read_users

from support.paths import FORMAT_SAMPLES

SAMPLE = FORMAT_SAMPLES / "users-1.toml"
PASSWORD = "sämple password"


def test_format_1_is_read_and_an_accent_may_be_composed_either_way():
    stored = read_users(SAMPLE)["shift"].password_hash
    assert verify_password("sa\u0308mple password", stored)
    assert not verify_password("sample password", stored)
    assert hash_password(PASSWORD) != stored


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("format = 1", "format = 2", "needs a newer plantloop"),
        ("format = 1", "", "must hold 'format = 1'"),
        ('"operator"', '"operater"', "did you mean 'operator'"),
        ("password_hash", "password", "role and password_hash"),
        ("ln=14", "ln=40", "is damaged"),
        ("[users.shift]", "[users.shift", "line 3"),
    ],
)
def test_a_damaged_users_file_is_named(tmp_path, old, new, problem):
    (path := tmp_path / "users.toml").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(InputError, match=problem):
        read_users(path)
