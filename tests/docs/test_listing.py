"""``plantloop list`` shows the plants and laws of installed packages."""

from support.in_process_cli import command, install


def test_list_shows_what_packages_register_without_importing_it(tmp_path, monkeypatch):
    laws = "[plantloop.laws]\nratio = absent:Ratio\npid = absent:Pid"
    install(tmp_path, "acme", f"{laws}\n[plantloop.plants]\nkiln = absent:Kiln", monkeypatch)
    status, output = command("list")
    plants, _, laws = output.partition("\nLaws")
    assert status == 0
    assert "absent:Kiln, from an installed package" in plants
    assert "absent:Ratio, from an installed package" in laws
    assert "absent:Pid, from an installed package; the shipped one has this name" in laws
