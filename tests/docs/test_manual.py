"""The manual names only what exists, and leaves out no page, command or scenario key."""

import re

import pytest
import typer

from plantloop.cli.main import app
from plantloop.core.settings import Settings
from plantloop.scenario import protection_schema, schema

from support.paths import ROOT

README, DOCS = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, ROOT / "CONTRIBUTING.md", ROOT / "examples" / "README.md", *DOCS]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def text(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"```.*?```", "", text(page), flags=re.DOTALL)


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [each for each in targets if "://" not in each]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def commands(command=None, name="plantloop"):
    command = command or typer.main.get_command(app)
    found = {name: command}
    for word, each in getattr(command, "commands", {}).items():
        found |= commands(each, f"{name} {word}")
    return found


@each_page
def test_links_lead_somewhere(page):
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@each_page
def test_command_lines_use_options_that_exist(page):
    known = commands()
    lines = re.findall(r"(?:^|\$ |`)(plantloop [a-z][^`\n#|&]*)", text(page), re.MULTILINE)
    for line in lines:
        words = line.split()
        if command := known.get(" ".join(words[:3])) or known.get(" ".join(words[:2])):
            options = {name for each in command.params for name in each.opts + each.secondary_opts}
            assert set(re.findall(r"(?<![\w-])--[a-z-]+", line)) <= options | {"--help"}, line


def test_the_readme_links_every_page():
    assert {ROOT / link for link in links(README)} >= set(DOCS)


def test_every_command_is_listed():
    listed = re.findall(r"`([a-z]+)[ `]", text(ROOT / "docs" / "commands.md"))
    names = {name.split()[1] for name, each in commands().items() if " " in name}
    assert len(names) > 10
    assert names <= set(listed)


def test_every_scenario_key_is_described():
    tables = [
        each
        for each in (vars(schema) | vars(protection_schema)).values()
        if isinstance(each, type) and issubclass(each, Settings)
    ]
    keys = {field.alias or name for each in tables for name, field in each.model_fields.items()}
    quoted = " ".join(each for page in DOCS for each in re.findall(r"`[^`\n]+`", prose(page)))
    assert len(keys) > 50
    assert keys <= set(re.findall(r"\w+", quoted))


def test_the_architecture_page_names_every_package():
    source = ROOT / "src" / "plantloop"
    packages = {each.parent.name for each in source.glob("*/__init__.py")}
    packages |= {each.stem for each in source.glob("[!_]*.py")}
    assert packages <= set(re.findall(r"`(\w+)`", text(ROOT / "docs" / "architecture.md")))


def test_the_readmes_python_runs(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", text(README), re.DOTALL)
    exec(code, {})
    hottest, error = map(float, capsys.readouterr().out.split())
    assert 75 < hottest < 85
    assert error > 0
