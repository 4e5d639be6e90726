"""The starter that ``plantloop new`` writes: a scenario, a plant, a law and a test."""

from pathlib import Path

from plantloop.core.errors import InputError

FILES = {
    "scenario.toml": "what to run",
    "my_plant.py": "a heated tank, as two differential equations",
    "my_law.py": "a PI controller",
    "test_loop.py": "checks of the closed loop, for pytest",
}


def write_starter(folder: Path) -> None:
    """Write the starter, whole or not at all, into a new or empty folder.

    Hidden entries and virtual environments do not count, as a new project begins with those.

    Raises:
        InputError: The folder holds something else, or cannot be written.
    """
    written: list[Path] = []
    try:
        if folder.is_file():
            raise InputError(f"{folder} is a file; name a new or empty folder")
        folder.mkdir(parents=True, exist_ok=True)
        for entry in sorted(folder.iterdir()):
            if not entry.name.startswith(".") and not (entry / "pyvenv.cfg").exists():
                advice = "name a new or empty one, as in 'plantloop new my-loop'"
                raise InputError(f"the folder {folder.absolute()} holds {entry.name}; {advice}")
        for name in FILES:
            text = (Path(__file__).parents[1] / "configs" / "starter" / f"{name}.txt").read_text(
                encoding="utf-8"
            )
            with (folder / name).open("x", encoding="utf-8") as file:
                written.append(folder / name)
                file.write(text)
    except OSError as error:
        for path in written:
            path.unlink(missing_ok=True)
        raise InputError(f"the folder {folder} cannot be written: {error.strerror}") from error
