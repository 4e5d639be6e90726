import csv
import io
import statistics

import pytest

from plantloop import InputError
from plantloop.experiments.sweep.cases import SweepRow
from plantloop.experiments.sweep.grid import SweepGrid
from plantloop.experiments.sweep.ranking import Ranking
from plantloop.experiments.sweep.sweep import define_sweep
from plantloop.experiments.sweep.table import figure_names, write_table


def column(grid, key="k"):
    return [grid.values(case)[key] for case in grid.cases]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5,-3e2", [1, 2.5, -300.0]),
        ("-1..2,9", [-1, 0, 1, 2, 9]),
        ("true,pid,law.py:Mine,../up.py:Mine", [True, "pid", "law.py:Mine", "../up.py:Mine"]),
        ("[1, 2],[[0, 1], [2, 3]]", [[1, 2], [[0, 1], [2, 3]]]),
        ("\"a,]b\",'1..2',{x = 1, y = 2}", ["a,]b", "1..2", {"x": 1, "y": 2}]),
        ("linspace(-0.1, 0.3, 5)", [-0.1, 0.0, 0.1, 0.2, 0.3]),
        ("0,geomspace(-1,-100,3)", [0, -1.0, -10.0, -100.0]),
    ],
)
def test_values_are_read_as_typed(text, values):
    assert repr(column(SweepGrid([f"k={text}"]))) == repr(values)


def test_the_first_key_changes_slowest_and_every_point_gets_the_same_draws():
    grid = SweepGrid(["a=1,2", "r=uniform(0,1)", "b=x,y"], draws=2)
    assert column(grid, "a") == [1, 1, 1, 1, 2, 2, 2, 2]
    assert column(grid, "b") == list("xxyyxxyy")
    assert column(grid, "r") == column(SweepGrid(["r=uniform(0,1)"], draws=9), "r")[:2] * 4
    assert column(grid, "r") != column(SweepGrid(["r=uniform(0,1)"], 2, seed=1), "r") * 4


def test_draws_follow_their_distributions_and_not_each_other():
    grid = SweepGrid(["n=normal(5,2)", "u=uniform(1,3)", "l=loguniform(1,100)"], draws=1500)
    normal, uniform, logarithmic = (column(grid, key) for key in "nul")
    assert (statistics.mean(normal), statistics.stdev(normal)) == pytest.approx((5, 2), abs=0.15)
    assert statistics.quantiles(uniform) == pytest.approx([1.5, 2, 2.5], abs=0.08)
    assert statistics.median(logarithmic) == pytest.approx(10, rel=0.2)
    assert abs(statistics.correlation(normal, uniform)) < 0.08


@pytest.mark.parametrize(
    ("options", "draws", "words"),
    [
        ([], None, "name what to vary"),
        (["k"], None, "dotted.key=A,B,C"),
        (["k="], None, "a value is missing"),
        (["k=1,,2"], None, "a value is missing"),
        (["k=[1,2"], None, "brackets"),
        (["k=5..1"], None, "is empty"),
        (["k=0.1..0.5"], None, "two whole numbers"),
        (["k=1..99999999999999"], None, "the limit is 100,000"),
        (["k=linspace(0,1,1e18)"], None, "the limit is 100,000"),
        (["a=1..1000", "b=1..1000"], None, "1,000,000 cases"),
        (["k=uniform(0,1)"], 10**12, "the limit is 100,000"),
        (["k=1", "k=2"], None, "sets k twice"),
        (["k=unifrom(0,1)"], 3, "did you mean 'uniform'"),
        (["k=uniform(0,inf)"], 3, "finite numbers"),
        (["k=uniform(1,0)"], 3, "low must be below high"),
        (["k=normal(1,0)"], 3, "deviation"),
        (["k=loguniform(0,1)"], 3, "same sign"),
        (["k=1,normal(0,1)"], 3, "stands alone"),
        (["k=normal(0,1)"], None, "add --draws"),
        (["k=normal(0,1)"], 0, "at least 1"),
        (["k=1,2"], 3, "needs a distribution"),
    ],
)
def test_a_wrong_or_absurd_grid_is_refused(options, draws, words):
    with pytest.raises(InputError, match=words):
        SweepGrid(options, draws)


@pytest.mark.parametrize(
    ("scenario", "vary", "words"),
    [
        ("rd-column-pi", ["controllers.reboiler.gian=1,2"], "did you mean 'gain'"),
        ("rd-column-pi", ["controllers.reboilr.gain=1,2"], "did you mean 'reboiler'"),
        ("rd-column-pi", ["plant.seed=-1,1,2", "controllers.reboiler.gian=1"], "mean 'gain'"),
        ("rd-column-pi", ["clock.duration=1e14"], "the limit in memory is 10,000,000"),
        ("rd-column-rig", ["plant.seed=1,2"], "refuses hardware"),
    ],
)
def test_what_would_fail_every_case_is_refused(scenario, vary, words):
    with pytest.raises(InputError, match=f"^{scenario}: .*{words}"):
        define_sweep(scenario, [], vary=vary)


def test_the_best_values_have_the_least_mean_and_no_failure():
    grid = SweepGrid(["gain=1,2,3", "plant.seed=1,2"])
    ranking = Ranking(grid)
    for case, error in zip(grid.cases, [1, 9, 4, 5, 0, 0], strict=True):
        ranking.take(case, SweepRow("tripped" if case == 6 else "completed", "", {"t_iae": error}))
    assert ranking.best("t_iae") == ({"gain": 2}, 4.5, 2)


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers():
    grid, file = SweepGrid(['k="=1+1",-2,"-a",@x']), io.StringIO()
    rows = [(case, SweepRow("failed", '+SUM("a",1)', {"iae": -0.1 - 0.2})) for case in grid.cases]
    write_table(file, grid, figure_names(rows), rows)
    table = list(csv.DictReader(io.StringIO(file.getvalue())))
    assert [row["k"] for row in table] == ["'=1+1", "-2", "'-a", "'@x"]
    assert (table[0]["reason"], table[0]["iae"]) == ('\'+SUM("a",1)', "-0.30000000000000004")
