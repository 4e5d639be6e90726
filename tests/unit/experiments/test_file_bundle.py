from pathlib import Path

import pytest

from plantloop import InputError
from plantloop.experiments.workers import file_bundle
from plantloop.experiments.workers.file_bundle import (
    anchored,
    pack,
    read_files,
    relocated,
    write_files,
)

FILES = {
    "plants/tank.py": b"import helper, numpy\nfrom parts.valve import f\nopen('data/curve.csv')",
    "plants/helper.py": "# \xb0C\r\ndef late():\r\n    import deeper\r\n".encode("utf-16"),
    "plants/deeper.py": b"",
    "plants/parts/valve.py": b"",
    "plants/data/curve.csv": b"1,2",
    "plants/unused.py": b"",
    "project/learnt": b"{}",
    "project/model.toml": b"",
    "project/pid": b"",
    "project/notes.txt": b"",
    "project/key.pem": b"",
}
SCENARIO = {
    "description": "notes.txt",
    "plant": {"model": "../plants/tank.py:Tank"},
    "controllers": [{"law": "pid", "memory": "learnt", "model": "model.toml"}],
    "opcua": {"key": "key.pem"},
}


@pytest.fixture
def home(tmp_path):
    write_files(tmp_path / "home", FILES)
    return tmp_path / "home"


def names(packed, home):
    return {Path(path).relative_to(home).as_posix() for path in packed.contents}


def test_what_the_scenario_needs_is_bundled_and_nothing_else(home):
    packed = pack([anchored(SCENARIO, home / "project")])
    left = {"plants/unused.py", "project/pid", "project/notes.txt", "project/key.pem"}
    assert names(packed, home) == FILES.keys() - left
    assert names(pack([], [home / "project"]), home) == {x for x in FILES if "project" in x}


def test_files_keep_their_places_beside_each_other(home, tmp_path):
    scenario = anchored(SCENARIO, home / "project")
    moved = relocated(scenario, pack([scenario]).unpack(tmp_path / "worker"))
    code = Path(moved["plant"]["model"].removesuffix(":Tank"))
    assert code.is_relative_to(tmp_path / "worker")
    assert (code.parent / "data/curve.csv").read_bytes() == b"1,2"
    assert Path(moved["controllers"][0]["memory"]).is_relative_to(tmp_path / "worker")
    assert (moved["description"], moved["controllers"][0]["law"]) == ("notes.txt", "pid")


def test_too_much_and_what_is_missing_are_refused(home, monkeypatch):
    with pytest.raises(InputError, match="no such file"):
        pack([], [home / "absent"])
    monkeypatch.setattr(file_bundle, "MAX_FILES", 3)
    with pytest.raises(InputError, match="over the limit"):
        pack([], [home])


def test_the_largest_files_are_left_out(home):
    assert FILES.keys() - read_files(home, 20).keys() == {"plants/tank.py", "plants/helper.py"}


def test_an_included_folder_brings_no_keys_and_no_results(home):
    before = pack([], [home]).checksums
    others = [
        "plant/certificate.der", "plant/key.pem", "plant/users.toml", ".env", ".git/index",
        "venv/pyvenv.cfg", "runs/a/sweep.sqlite", "runs/night/run.sqlite", "runs/b/soak.json",
    ]  # fmt: skip
    write_files(home, dict.fromkeys(others, b""))
    assert pack([], [home]).checksums == before
    assert names(pack([], [home / ".env", home / "runs/night"]), home) == {
        ".env",
        "runs/night/run.sqlite",
    }
