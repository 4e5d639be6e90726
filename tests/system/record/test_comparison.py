"""``plantloop report`` on several runs."""

import pytest
from matplotlib.figure import Figure

from plantloop import InputError, ScenarioError, simulate
from plantloop.record.report import comparison, comparison_page
from plantloop.record.report.comparison import differing_settings, metrics_tables, read_runs

from support.pages import MARKUP, ParsedPage
from support.scenarios import cascade

NAMES = ("one/run", "two/run", "_<b>short")


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    paths = [tmp_path_factory.getbasetemp() / "compared" / name for name in NAMES]
    simulate(cascade(), out=paths[0])
    simulate(cascade(), overrides={"controllers.master.gain": 0.5}, out=paths[1])
    changes = {"clock.duration": 5, "clock.batches": 1, "setpoints.target.unit": MARKUP}
    simulate(cascade(), overrides=changes, out=paths[2])
    return paths


def test_only_the_settings_that_differ_are_listed(folders):
    runs = read_runs(folders[:2])
    assert [run.name for run in runs] == ["one/run", "two/run"]
    settings = differing_settings([run.scenario for run in runs])
    assert settings == {"controllers.master.gain": ["2", "0.5"]}


def test_settings_that_are_missing_or_too_long_to_show_are_told_apart():
    model = {"format": 1, "response": [0.123456] * 50}
    other = {"format": 1, "response": [0.123456] * 49 + [1]}
    settings = differing_settings([{"model": model}, {"model": other}, {}, {"model": model}])
    endings = [text.rpartition("… ")[2] for text in settings.pop("model")]
    assert (endings, settings) == (["(variant 1)", "(variant 2)", "not set", "(variant 1)"], {})


def test_the_lowest_error_is_marked_only_among_runs_of_one_length(folders):
    runs = read_runs(folders)
    first, second = metrics_tables(runs[:2])["content"]
    assert ("iae" in first.best, "iae" in second.best, first.batch) == (True, False, 2)
    assert not any(row.best for row in metrics_tables(runs)["content"])


def test_runs_share_panels_and_set_points_but_not_across_units(folders):
    comparison_page.draw_overlay(figure := Figure(), read_runs(folders))
    lines = [(axes.get_title(), len(axes.get_lines())) for axes in figure.axes]
    assert lines == [("content", 5), ("target", 2), ("heater", 3), ("jacket", 3), ("target", 1)]


def test_the_command_writes_a_new_page_and_leaves_the_runs_alone(folders, plantloop, tmp_path):
    before = {path: path.read_bytes() for each in folders for path in each.glob("*.*")}
    (tmp_path / "comparison.html").write_text("mine")
    said = plantloop("report", *folders).succeed().stdout
    assert "not equally long" in said
    assert said.endswith("Comparison: comparison-2.html\n")
    page = ParsedPage(tmp_path / "comparison-2.html")
    assert page.tags.isdisjoint({"script", "b"})
    assert all(link.startswith("#") for link in page.links)
    assert MARKUP in page.text
    assert page.text.count("_<b>short") >= 5  # in both tables, the settings, and both legends

    refused = plantloop("report", *folders, "--out", "comparison.html")
    assert refused.wait() == 2
    assert (tmp_path / "comparison.html").read_text() == "mine"
    assert {path: path.read_bytes() for each in folders for path in each.glob("*.*")} == before


def test_what_cannot_be_compared_is_named(folders, tmp_path):
    with pytest.raises(InputError, match="is named twice"):
        read_runs([folders[0], folders[0] / ".." / "run"])
    with pytest.raises(InputError, match="is not a run folder"):
        read_runs([folders[0], tmp_path])
    with pytest.raises(InputError, match="at most 10 runs"):
        read_runs([tmp_path / str(n) for n in range(comparison.MAX_RUNS + 1)])


@pytest.mark.parametrize("tag", ["=1+1", "@SUM", "-x", 'a"b', "a,b", "a\nb"])
def test_no_tag_can_put_a_formula_or_a_new_cell_in_the_csv_header(tag):
    scenario = cascade()
    scenario["setpoints"][tag] = {"unit": "K", "range": [0, 1], "initial": 0}
    with pytest.raises(ScenarioError, match="is not a valid tag"):
        simulate(scenario)
