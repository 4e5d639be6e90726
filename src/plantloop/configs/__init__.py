"""The shipped scenarios: each ``<name>.toml`` in this folder."""

from pathlib import Path


def shipped_scenarios() -> dict[str, Path]:
    """Return the file of each shipped scenario, by name."""
    files = {path.stem: path for path in Path(__file__).parent.glob("*.toml")}
    return dict(sorted(files.items()))
