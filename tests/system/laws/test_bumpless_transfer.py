"""A standby of any shipped law takes over from any other on the same actuators."""

from contextlib import suppress
from itertools import product

import numpy as np
import pytest

from plantloop.plant_server.engine.records import SampleRow
from plantloop.runtime.in_process import InProcessRun
from plantloop.scenario.loading import load_scenario

from support.scenarios import shipped


def without(table, *keys):
    return {key: value for key, value in table.items() if key not in keys}


def column():
    (nlgpc,) = shipped("rd-column-nlgpc")["controllers"]
    wiring = {key: nlgpc[key] for key in ("name", "measurements", "actuators", "limits")}
    wiring["model"] = "rd-column-fitted-arx"
    pid = {"law": "decoupled_pid", "gains": [-2, 25], "integral_times": [250, 170]}
    dmc = {"law": "dmc", "prediction_horizon": 40, "control_horizon": 10}
    dmc |= {"output_weights": [1, 1], "move_weights": [2, 0.003]}
    laws = {"pid": shipped()["controllers"], "nlgpc": [nlgpc]}
    return shipped(), 900, laws | {each["law"]: [wiring | each] for each in (pid, dmc)}


def cstr():
    scenario = shipped("cstr-two-layer", events=[])
    two_layer = without(scenario["controllers"][0], "targets")
    own = ("costs", "soft_limits", "hard_limits", "ranks", "input_weights")
    dmc = without(two_layer, *own) | {"law": "dmc"}
    return scenario, 600, {"two_layer": [two_layer], "dmc": [dmc]}


def semibatch():
    scenario = shipped("semibatch-inmpc", events=[])
    (inmpc,) = scenario["controllers"]
    linear = without(inmpc, "preset", "batch_limits") | {"law": "batch_mpc", "test_steps": [40, 1]}
    return scenario, 450, {"inmpc": [inmpc], "batch_mpc": [linear]}


def transesterification():
    scenario = shipped("transesterification-ilc")
    mpc = scenario["controllers"].pop()
    scenario["controllers"] = []
    return scenario, 3000, {law: [mpc | {"law": law}] for law in ("explicit_mpc", "online_mpc")}


def polymerization():
    scenario = shipped("chylla-haase-ekfmpc")
    neural = scenario["controllers"][0]
    plain = without(neural, "network", "move_weight", "prediction_horizon")
    return (
        scenario,
        3000,
        {
            "ann_ekfmpc": [neural],
            "ann_mpc": [neural | {"law": "ann_mpc"}],
            "cascade_pi": [without(plain, "inner_measurements") | {"law": "cascade_pi"}],
            "feed_preview": [
                plain | {"law": "feed_preview", "model": {"product": "A", "season": "summer"}}
            ],
        },
    )


def jacket():
    scenario = shipped("chylla-haase-gentle")
    return scenario, 3000, {"split_range_pi": scenario["controllers"][1:]}


SYSTEMS = {
    each.__name__: each
    for each in (column, cstr, semibatch, transesterification, polymerization, jacket)
}
PAIRS = [
    pytest.param(system, owner, successor, marks=[] if owner == successor else [pytest.mark.study])
    for system, build in SYSTEMS.items()
    for owner, successor in product(build()[2], repeat=2)
]


def moves_on_taking_over(system, owner, successor):
    """Return each output's moves before and from the hand-over on, as shares of its range."""
    scenario, at, laws = SYSTEMS[system]()
    names = [table["name"] for table in laws[owner]] + ["reaction", "reboiler"]
    others = [table for table in scenario["controllers"] if table["name"] not in names]
    spares = [
        table | {"name": f"spare {table['name']}", "standby": True} for table in laws[successor]
    ]
    scenario["controllers"] = [*laws[owner], *spares, *others]
    scenario["plant"]["noise"] = False
    loaded, values = load_scenario(scenario), []
    first = round(at / loaded.plan.sample_time)
    tags = [tag for each in loaded.plan.controllers if each.standby for tag in each.wiring.writes]

    def watch(entry):
        if isinstance(entry, SampleRow):
            values.append([run.engine.process.value(tag) for tag in tags])
            # Loops that share no tag are handed over one by one.
            if 0 <= (place := entry.sample - (first - 1)) < len(spares):
                run.engine.ownership.hand_over(run.engine.ownership[spares[place]["name"]])
            if entry.sample == first + 3:
                raise KeyboardInterrupt

    run = InProcessRun(loaded, loaded.build_laws(), watch)
    with suppress(KeyboardInterrupt):
        run.run()
    assert all(run.engine.ownership[table["name"]].role == "active" for table in spares)
    spans = [np.ptp(loaded.plan.writable[tag].range) for tag in tags]
    moves = abs(np.diff(values[first - 11 : first + 4], axis=0)) / spans
    return moves[:10], moves[10:]


@pytest.mark.parametrize(("system", "owner", "successor"), PAIRS)
def test_no_move_is_much_larger_than_the_owners_last_ten(system, owner, successor):
    before, after = moves_on_taking_over(system, owner, successor)
    # These two disagree on the best move, and the successor corrects the error at its own tuning.
    leeway = 0.04 if {owner, successor} == {"inmpc", "batch_mpc"} else 0.005
    np.testing.assert_array_less(after.max(axis=0), 1.5 * before.max(axis=0) + leeway)
