"""The CSTR in closed loop. Check values come from an independent calculation."""

import numpy as np
import pytest

from plantloop import simulate
from plantloop.controllers.mpc.dmc import moves, targets
from plantloop.experiments.studies.papers import _shi_2013_cases as cases
from plantloop.experiments.studies.papers._shi_2013_cases import (
    CORNER,
    ESTER,
    INPUTS,
    OUTPUTS,
    TEMPERATURE,
)
from plantloop.scenario.loading import load_scenario

from support.commands import assert_same_samples, read_samples

CONSTRAINED = {"constrained": True, "move_limits": [0.01, 0.002]}
START_UP = {"events": [], "clock.duration": 600}
STOCK = load_scenario("cstr-two-layer").controllers["reactor"].settings.model

LATE_PLANT = """
from plantloop.models.plants.biodiesel_cstr import BiodieselCstr

class Late(BiodieselCstr):
    def reset(self, batch):
        super().reset(batch)
        self.flows = {each.tag: each.initial for each in self.signals if each.kind == "actuator"}

    def apply(self, inputs):
        self.newest = dict(inputs)

    def advance(self, seconds):
        super().apply(self.newest | self.flows)
        super().advance(seconds)
        self.flows = {tag: self.newest[tag] for tag in self.flows}
"""


def run(overrides=None, **settings):
    changes = {f"controllers.reactor.{key}": value for key, value in settings.items()}
    return simulate("cstr-two-layer", overrides=(overrides or {}) | changes)


def notes(result):
    return [
        each.message.partition("notes: ")[2] for each in result.events if "notes" in each.message
    ]


def follow(values, events=(), **settings):
    law = {"name": "it", "law": "dmc", "model": "biodiesel-cstr", "prediction_horizon": 60}
    return simulate(
        {
            "plant": {"model": "biodiesel_cstr"},
            "clock": {"duration": 800},
            "setpoints": values,
            "controllers": [law | {"control_horizon": 5} | settings],
            "events": events,
        }
    )


@pytest.fixture(scope="module")
def exact_model():
    response = cases.exact_response({n: simulate(case) for n, case in cases.small_steps().items()})
    channels = [
        {"output": y, "input": u, "step_response": response[:200, row, column]}
        for row, y in enumerate(OUTPUTS)
        for column, u in enumerate(INPUTS)
    ]
    return STOCK.model_dump() | {"channels": channels}


@pytest.mark.parametrize(
    ("weight", "expected"),
    # With a weight that outweighs all else, the first move goes to the inputs' target.
    [(1e4, (0.089667, 0.020412)), (0, (0.156771, 0.024870)), (1e13, (0.082555, 0.005717))],
)
def test_the_first_sample_with_the_exact_model(exact_model, weight, expected):
    result = run({"clock.duration": 2}, model=exact_model, input_weights=[weight, weight])
    assert cases.inputs(result)[0] == pytest.approx(expected, abs=2e-5)
    assert cases.targets(result)[0] == pytest.approx(CORNER, abs=1e-4)


@pytest.mark.parametrize("settings", [{}, CONSTRAINED], ids=["as shipped", "constrained"])
def test_start_up_and_all_four_disturbances(settings):
    result = run(**settings)
    start_up, upset = cases.errors(result)
    flows = cases.inputs(result)
    assert (result.status, notes(result)) == ("completed", [])
    assert np.abs(cases.targets(result) - CORNER).max() < 1e-4
    assert cases.settling_times(start_up).max() <= 150
    assert flows[499] == pytest.approx([0.073, 0.0062], rel=0.005)
    assert (upset.max(axis=0) < [0.012, 0.33]).all()
    assert cases.settling_times(upset).max() < 1000
    assert flows[-1] == pytest.approx([0.16435, 0.02133], rel=0.005)
    if settings:
        largest = np.abs(np.diff(flows, axis=0, prepend=[[0.17, 0.012]])).max(axis=0)
        assert largest == pytest.approx(settings["move_limits"])


def test_one_sample_of_unmodelled_delay(tmp_path):
    (tmp_path / "late.py").write_text(LATE_PLANT)
    result = run({"plant.model": f"{tmp_path / 'late.py'}:Late"})
    _, upset = cases.errors(result)
    assert result[ESTER][1] == pytest.approx(result[ESTER][0], abs=1e-6)
    assert (upset.max(axis=0) < [0.015, 0.33]).all()
    assert cases.settling_times(upset).max() < 1000


@pytest.mark.parametrize(
    ("first", "settings", "outputs", "coolant", "given_up"),
    [
        (TEMPERATURE, {}, (3.2669, 337.77), 0.010438, f"{ESTER} is above"),
        (ESTER, {}, (3.196, 332.472), 0.020701, f"{TEMPERATURE} is below"),
        (ESTER, {"cost_target": 0}, (3.196, 332.472), 0.020701, f"{TEMPERATURE} is below"),
    ],
)
def test_the_lower_rank_is_given_up_and_that_is_recorded_once(
    first, settings, outputs, coolant, given_up
):
    result = simulate(cases.relaxation(STOCK, first, **settings))
    assert (np.abs(cases.outputs(result)[-1] - outputs) < [0.001, 0.02]).all()
    assert cases.inputs(result)[-1] == pytest.approx([0.12, coolant], rel=0.005)
    assert notes(result) == [f"the target of {given_up} its soft limit"]


def test_the_qp_reaches_a_cost_target():
    result = run(START_UP, cost_target=0.1)
    assert result["feed_flow"][-1] - result["coolant_flow"][-1] == pytest.approx(0.1, abs=0.001)


def test_with_both_qps_failing_the_fallbacks_are_recorded_and_keep_control():
    result = run(START_UP, iterations=1, cost_target=0, **CONSTRAINED)
    assert {targets.ECONOMICS_FAILED, moves.MOVES_FAILED} == set(notes(result))
    assert (np.abs(np.diff(cases.inputs(result), axis=0)) <= [0.0100001, 0.0020001]).all()
    # The last rank's LP asks only for the nearest point within the soft limits.
    assert result[ESTER][0] < 3.0535 < result[ESTER][-1] < 3.06
    assert 337.77 < result[TEMPERATURE][-1] < 338.25


def test_hard_limits_that_cannot_be_met_are_recorded_and_the_last_targets_held():
    case = cases.relaxation(STOCK, ESTER, hard_limits=[[2.9, 3.2], [337, 343]])
    case["clock"]["duration"] = 200
    result = simulate(case)
    since = next(each.sample for each in result.events if targets.NO_STEADY_STATE in each.message)
    assert notes(result).count(targets.NO_STEADY_STATE) == 1
    assert (cases.targets(result)[since:] == cases.targets(result)[since - 1]).all()
    assert result["feed_flow"].max() <= 0.12


@pytest.mark.parametrize("settings", [{}, CONSTRAINED])
def test_dmc_follows_set_points(settings):
    result = follow(
        {ESTER: 3.196, "wanted": {"unit": "K", "range": [300, 350], "initial": 337.77}},
        [{"at": 20, "setpoints": {ESTER: 3.15, "wanted": 337}}],
        measurements=OUTPUTS,
        setpoints=[ESTER, "wanted"],
        actuators=INPUTS,
        output_weights=[1000, 10],
        move_weights=[1e4, 1e6],
        **settings,
    )
    assert cases.outputs(result)[-1] == pytest.approx([3.15, 337], abs=1e-3)


def test_a_law_that_runs_on_every_second_sample_moves_as_on_a_slower_clock():
    start_up = {"clock.duration": 60}
    slow, fast = run(start_up), run(start_up | {"clock.sample_time": 1}, every=2)
    assert cases.inputs(fast)[::2] == pytest.approx(cases.inputs(slow), abs=1e-6)


def test_dmc_with_two_inputs_for_one_output_goes_on_when_one_is_at_its_limit():
    result = follow(
        {TEMPERATURE: 336},
        measurements=[TEMPERATURE],
        actuators=INPUTS,
        output_weights=[10],
        move_weights=[1e5, 1e6],
        limits=[[0.02, 0.2], [0, 0.007]],
        constrained=True,
    )
    assert result[TEMPERATURE][-1] == pytest.approx(336, abs=0.01)
    assert result["coolant_flow"].max() == 0.007
    assert result["feed_flow"][-1] < 0.065


def test_two_layer_with_one_input_for_two_outputs_keeps_the_first_rank():
    result = run(
        {"plant.parameters": None, "events.0.at": 0, "clock.duration": 800},
        actuators=["coolant_flow"],
        costs=[1],
        move_weights=[1000],
        input_weights=[1e4],
    )
    assert result[TEMPERATURE][-1] == pytest.approx(337.77, abs=0.01)
    assert 3.3 < result[ESTER][-1] < 3.4
    assert np.ptp(result["feed_flow"]) == 0


@pytest.mark.study
def test_over_opc_ua_the_samples_are_those_in_process(plantloop, tmp_path):
    overrides = {
        "clock.mode": "lockstep",
        "clock.duration": 200,
        "clock.batches": 2,
        "events.0.at": 100,
        "plant.noise": True,
        "controllers.reactor.constrained": True,
        "controllers.reactor.move_limits": [0.01, 0.002],
    }
    flags = [f"--set={key}={str(value).lower()}" for key, value in overrides.items()]
    plantloop("run", "cstr-two-layer", "--out", "run", *flags).succeed()
    assert_same_samples(read_samples(tmp_path / "run"), run(overrides))
    assert_same_samples(read_samples(tmp_path / "run"), simulate(tmp_path / "run/scenario.toml"))
