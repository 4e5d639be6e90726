"""The report's views of several batches, and of a twin, on runs made up for the purpose."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from plantloop.plant_server.engine.records import RecordColumn, RunOutcome
from plantloop.record.data import RunData, RunHeader
from plantloop.record.digest import digest
from plantloop.record.report import batch_plots, plots
from plantloop.record.report.batches import choose_batches, end_errors
from plantloop.record.report.figures import render
from plantloop.record.report.page import render_report

MOVES = 4


def campaign(batches, rows=None, **quantities):
    """Each quantity is named by its kind, and is a function of batch and sample."""
    quantities = {"measurement": lambda batch, sample: sample / batch} | quantities
    batch, sample = np.divmod(np.arange(batches * (MOVES + 1)), MOVES + 1)
    batch += 1
    names = {kind: f"level_{kind}" for kind in quantities} | {"measurement": "level"}
    columns = [RecordColumn(name, "level", kind, "degC") for kind, name in names.items()]
    values = [function(batch, sample) + 0.0 * sample for function in quantities.values()]
    table = np.column_stack([batch, sample, 10 * sample, *values, np.zeros((len(batch), 4))])
    header = RunHeader("made up", "", "tank", "in-process", None, 10, "2026-01-01", "0", columns)
    return RunData(header, table[:rows], [], {}, RunOutcome("completed"))


def zero(batch, sample):
    return 0


def drawn(draw, run):
    """Return each panel's lines, by the panel's title."""
    draw(figure := Figure(), run)
    return {axes.get_title(): axes.get_lines() for axes in figure.axes}


def page(run):
    return render_report(digest(run))


@given(st.integers(1, 5000), st.integers(2, 40))
def test_the_chosen_batches_are_distinct_and_include_both_ends(count, most):
    chosen = choose_batches(range(1, count + 1), most)
    assert chosen == sorted(set(chosen))
    assert (chosen[0], chosen[-1], len(chosen)) == (1, count, min(count, most))


def test_a_batch_that_was_cut_short_or_ended_bad_has_no_end_error():
    def measurement(batch, sample):
        return np.where(batch == 2, np.nan, sample / batch)

    run = campaign(4, rows=-1, measurement=measurement, setpoint=zero)
    assert end_errors(run, has_sequence=False) == {"level": {1: -4, 2: None, 3: -4 / 3, 4: None}}
    assert "n/a" in page(run)


def test_errors_are_drawn_against_the_batch_number():
    peak, rmse, end = drawn(batch_plots._draw_errors, digest(campaign(2, setpoint=zero)))[
        "level: error"
    ]
    assert peak.get_xydata().tolist() == end.get_xydata().tolist() == [[1, 4], [2, 2]]
    assert rmse.get_ydata() == pytest.approx([6**0.5, 6**0.5 / 2])


@pytest.mark.parametrize(("setpoint", "dashed"), [(zero, 1), (lambda batch, _: batch, 3)])
def test_batches_are_overlaid_and_a_shared_set_point_is_drawn_once(setpoint, dashed):
    panels = drawn(batch_plots.draw_overlay, campaign(3, rows=-2, setpoint=setpoint))
    assert [line.get_linestyle() for line in panels["level"]] == ["-"] * 3 + ["--"] * dashed
    assert panels["level"][1].get_xydata().tolist() == [[10 * k, k / 2] for k in range(5)]
    assert panels["level: error"][1].get_ydata()[-1] == setpoint(2, MOVES) - 2


def test_a_single_batch_has_no_such_section():
    assert "Batch to batch" not in page(campaign(1, setpoint=zero))


def test_without_a_set_point_batches_are_still_overlaid():
    text = page(campaign(2))
    assert "Batches overlaid" in text
    assert "Error against batch number" not in text


def test_a_very_long_campaign_gives_a_short_page():
    text = page(campaign(5000, setpoint=zero))
    assert "8 of the 5000 batches are overlaid" in text
    assert "30 of the 5000 batches" in text
    assert len(text) < 1_000_000


@pytest.mark.parametrize("value", [0, np.nan, 1e300])
def test_errors_that_are_nil_bad_or_huge_can_be_drawn(value):
    run = campaign(
        2, measurement=lambda batch, _: np.where(batch == 1, value * 0, value), setpoint=zero
    )
    assert "level: error" in batch_plots.errors_by_batch(digest(run))
    assert "level: error" in render(batch_plots.draw_overlay, run)


def test_a_twins_prediction_shares_the_panel_and_its_residual_has_its_own():
    run = campaign(1, predicted=lambda _, sample: sample - 1, residual=lambda *_: 1)
    panels = drawn(plots.draw_trends, digest(run))
    assert list(panels) == ["level", "level: residual"]
    assert [line.get_label() for line in panels["level"]] == ["measured", "predicted"]
    assert panels["level"][1].get_ydata().tolist() == [-1, 0, 1, 2, 3]
    assert panels["level: residual"][-1].get_ydata().tolist() == [1] * 5
    assert ">K</text>" in render(plots.draw_trends, digest(run))
