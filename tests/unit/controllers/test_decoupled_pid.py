import numpy as np
import pytest

from plantloop import ScenarioError, simulate
from plantloop.controllers.laws.decoupled_pid import DecoupledPid
from plantloop.controllers.pid.decoupling import decoupler
from plantloop.experiments.studies.papers._cagatay_2022_cases import (
    column_case,
    column_controllers,
    table_8_cases,
)
from plantloop.models.identified import IdentifiedModel

from support.commands import assert_same_samples
from support.paired import CHANNELS, build, close_loop, model, sample

STEP = [[0, 1]] * 120


def pid(**settings):
    return build(DecoupledPid, **{"gains": [0.5, 0.3], "integral_times": [8, 8]} | settings)


def test_without_decouplers_it_is_two_pid_loops():
    controllers = column_controllers()
    unshielded = [controllers["decoupled PID"][0] | {"shielded": []}]
    assert_same_samples(
        *(simulate(column_case("tour", each)) for each in (unshielded, controllers["PID"]))
    )


def test_the_forward_form_cancels_the_interaction_on_an_exact_model():
    outputs, _ = close_loop(pid(form="forward"), STEP)
    assert abs(outputs[:, 0]).max() < 1e-12
    assert outputs[-1, 1] == pytest.approx(1, abs=1e-3)


def test_the_inverted_form_leaves_only_what_its_sample_of_delay_lets_through():
    shielded, bare = (close_loop(pid(shielded=tags), STEP)[0] for tags in (None, ["y2"]))
    first_move = 0.3 * (1 + 2 / 8)
    assert abs(shielded[:, 0]).max() == pytest.approx(0.1 * first_move)
    assert abs(bare[:, 0]).max() > 0.2 * first_move
    assert shielded[-1] == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.parametrize("form", ["inverted", "forward"])
def test_a_clipped_derivative_kick_is_not_taken_back(form):
    tuning = {"gains": [0.1, 0.1], "derivative_times": [6, 6], "form": form}
    tuning["limits"] = [[-1, 1], [-0.45, 0.45]]
    _, inputs = close_loop(pid(**tuning), [[0, 2]] * 3)
    _, in_velocity_form = close_loop(pid(**tuning, pid_form="velocity"), [[0, 2]] * 3)
    assert inputs[0, 1] == 0.45
    assert inputs[1, 1] > 0 > in_velocity_form[1, 1]


def test_a_clipped_move_does_not_reach_the_other_loop():
    _, inputs = close_loop(pid(gains=[0, 5], limits=[[-99, 99], [-1, 0]]), STEP)
    assert not inputs.any()


@pytest.mark.parametrize("form", ["inverted", "forward"])
def test_a_decoupler_keeps_time_over_missed_samples(form):
    def first_input(indices):
        law, applied = pid(gains=[0, 1], integral_times=None, shielded=["y1"], form=form), [0, 0]
        law.start(sample(0, [0, 0], [0, 1], applied))
        for index in indices:
            applied = list(law.step(sample(index, [0, 0], [0, 1], applied)).values())
        return applied[0]

    assert first_input([0, 3, 7]) == pytest.approx(first_input(range(8)))
    assert first_input([0, 10**9]) == pytest.approx(-0.1 / 0.1 / (0.4 / 0.2))


@pytest.mark.parametrize(("index", "settings"), [(40, {}), (0, {"bumpless_start": True})])
def test_it_takes_over_without_a_kick_whatever_it_did_before(index, settings):
    law = pid(integral_times=None, derivative_times=[3, 3], **settings)
    close_loop(law, [[0, 0], *STEP[:3]])
    law.start(sample(index, [7, -3], [9, 4], [11, 5]))
    for later in range(index, index + 4):
        assert law.step(sample(later, [7, -3], [9, 4], [11, 5])) == {"u1": 11, "u2": 5}


def test_a_decoupler_is_in_physical_units_and_never_looks_ahead():
    table = model({("y1", "u1"): ([1], [0, 0, 2]), ("y1", "u2"): ([1], [0, 3])})
    table["inputs"]["u2"] = {"operating_point": 10, "exponent": 2}
    found = decoupler(IdentifiedModel.model_validate(table | {"kind": "narimax"}), "y1", "u1", "u2")
    np.testing.assert_allclose(found.numerator / found.denominator, [-3 / 10 / 2])


def test_the_papers_second_decoupler_is_refused_as_unstable():
    with pytest.raises(ScenarioError, match=r"modulus 1.15.*shielded = \[\"reboiler_temperature"):
        simulate(table_8_cases()["decoupled PID"], overrides={"controllers.column.shielded": None})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shielded": ["y11"]}, "not among the measurements; did you mean 'y1'"),
        ({"actuators": ["u2", "u1"]}, "drive each other unstable; check the pairing"),
        ({"model": model(CHANNELS | {("y1", "u1"): ([1], [0])})}, "no channel from 'u1' to 'y1'"),
        (
            {"measurements": ["y1"], "actuators": ["u1"], "gains": [1], "integral_times": None},
            "must name two measurements",
        ),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(ScenarioError, match=message):
        pid(**settings)
