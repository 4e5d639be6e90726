"""The architecture page shows the code's own state tables, and names only files that exist."""

import re

import pytest

from plantloop.hil.drivers.serial_io import module_state
from plantloop.plant_server.engine import controller_states

from support.paths import ROOT

TABLES = {
    "mode": controller_states.MODES,
    "response": controller_states.RESPONSES,
    "phase": controller_states.PHASES,
    "module": module_state.TRANSITIONS,
    "watchdog": module_state.WATCHDOG_TRANSITIONS,
}


def word(member):
    return getattr(member, "name", member).lower().replace("_", " ")


def as_markdown(title, table):
    """Return a row for each state and a column for each event."""
    states = type(next(iter(table))[0])
    events = list(dict.fromkeys(event for _, event in table))
    rows = [[title.capitalize(), *map(word, events)], ["---"] * (len(events) + 1)]
    rows += [
        [f"**{word(state)}**", *(word(table.get((state, event), "")) for event in events)]
        for state in states
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


@pytest.mark.parametrize("title", TABLES)
def test_a_state_table_is_the_codes_own(title):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    expected = as_markdown(title, TABLES[title])
    assert expected in page, f"the page should have:\n{expected}"


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_every_source_file_that_is_named_exists(page):
    files = [path.as_posix() for folder in ("src", "tests") for path in _python_files(folder)]
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / page).read_text(encoding="utf-8"))
    assert named
    assert [name for name in named if not any(each.endswith(f"/{name}") for each in files)] == []


def _python_files(folder):
    return (
        path
        for each in (ROOT / folder).iterdir()
        if each.name != "node"
        for path in each.rglob("*.py")
    )
