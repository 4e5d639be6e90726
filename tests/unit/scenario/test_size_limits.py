"""Small input that would cost unbounded memory or time."""

import math
import tomllib
import tracemalloc

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from plantloop import InputError, simulate
from plantloop.core.files import MAX_DEPTH, parse_toml
from plantloop.experiments.sweep.axes import parse_vary
from plantloop.experiments.workers.run_case import load_case
from plantloop.protocol.security.users import read_users
from plantloop.runtime.in_process import check_in_process
from plantloop.scenario.document import parse_override
from plantloop.scenario.loading import load_scenario
from plantloop.scenario.wiring import read_memory

from support.scenarios import shipped

KEY = ".".join("a" * 3000)
DEEP = {
    "key": f"{KEY} = 1",
    "quoted key": " . ".join(["'a'", '"b.\\"c"'] * 1500) + " = 1",
    "header": f"[{KEY}]",
    "list header": f"[[{KEY}]]",
    "inline key": f"x = {{ {KEY} = 1 }}",
    "key after a long string": f'x = {{ y = """#\n\\""""", z = \'\'\'#\'\'\'\', {KEY} = 1 }}',
    "lists": "x = " + "[" * 300 + "]" * 300,
    "more lists": "x = " + "[" * 30_000 + "]" * 30_000,
    "tables": "x = " + "{a=" * 200 + "1" + "}" * 200,
    "header and key": f"[{KEY[:59]}]\n{KEY[:59]} = 1",
}
READERS = {
    "scenario": load_scenario,
    "model": lambda path: load_scenario("rd-column-nlgpc", [("controllers.0.model", path)]),
    "users": read_users,
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("shape", DEEP)
def test_every_toml_file_has_a_limit_on_depth(tmp_path, reader, shape):
    (path := tmp_path / "deep.toml").write_text(DEEP[shape])
    with pytest.raises(InputError, match="the limit is 50 levels"):
        READERS[reader](path)


@pytest.mark.parametrize("shape", DEEP)
def test_depth_is_refused_in_little_memory(shape):
    tracemalloc.start()
    try:
        with pytest.raises(InputError):
            parse_toml(DEEP[shape])
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


def test_the_limit_itself_is_allowed():
    key = ".".join("a" * MAX_DEPTH)
    assert parse_toml(f"{key} = 1.5") == tomllib.loads(f"{key} = 1.5")
    with pytest.raises(InputError):
        parse_toml(f"{key}.a = 1.5")


_TEXTS = st.lists(st.sampled_from([KEY[:200], *"\"'\\\n#. ", '"""', "'''"])).map("".join)


@given(st.dictionaries(_TEXTS, _TEXTS | st.lists(_TEXTS), max_size=4), st.booleans())
def test_dots_in_text_and_comments_are_no_key_and_hide_none(document, multiline):
    text = f"# {KEY[:200]} '\n{tomli_w.dumps(document, multiline_strings=multiline)}"
    assert parse_toml(text) == document
    with pytest.raises(InputError):
        parse_toml(f"{text}\n{KEY[:200]} is not even valid")


def test_options_and_dictionaries_have_the_same_limit():
    cycle = {}
    cycle["again"] = cycle
    for attempt in (
        lambda: parse_override(f"x={{ {KEY} = 1 }}"),
        lambda: parse_vary("x=1," + "[" * 400 + "]" * 400),
        lambda: load_scenario("rd-column-pi", [(f"plant.parameters.{KEY}", 1)]),
        lambda: load_scenario("rd-column-pi", [("plant.parameters", cycle)]),
        lambda: load_scenario({"plant": cycle}),
    ):
        with pytest.raises(InputError, match="the limit is 50 levels"):
            attempt()


def test_huge_numbers_are_refused_in_words(tmp_path):
    with pytest.raises(InputError, match="beyond the limit"):
        parse_toml("seed = 0x" + "f" * 10_000)
    with pytest.raises(InputError, match="no entry"):
        load_scenario("rd-column-pi", [("events." + "9" * 5000, 1)])
    (path := tmp_path / "users.toml").write_text("format = " + "9" * 5000)
    with pytest.raises(InputError, match=r"users\.toml"):
        read_users(path)


def test_a_memory_file_of_any_depth_is_refused_in_words(tmp_path):
    path = tmp_path / "memory.json"
    for depth in [*range(850, 1001), 100_000]:
        memory = "[" * depth + "]" * depth
        path.write_text(f'{{"format": 1, "law": "ilc", "checksum": 0, "memory": {memory}}}')
        with pytest.raises(InputError, match=r"memory\.json"):
            read_memory(path, "ilc")


def delays(count, apart=0.0, **more):
    fault = {"actuator": "reboiler_duty", "kind": "delay", "size": 1e6, **more}
    return shipped(events=[{"at": index * apart, "fault": fault} for index in range(count)])


def test_only_delays_that_are_in_force_together_add_up():
    load_scenario(delays(100))
    load_scenario(delays(2000, apart=10, duration=1000))
    with pytest.raises(InputError, match=r"events\.100\.fault: .* the limit is 10,000,000"):
        load_scenario(delays(2000, apart=10))


def test_a_delay_takes_no_memory_before_its_samples_have_passed():
    scenario = delays(100) | {"clock": {"duration": 50}}
    simulate(delays(1) | {"clock": {"duration": 50}})
    tracemalloc.start()
    try:
        result = simulate(scenario)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()
    assert set(result["reboiler_duty_true"]) == {350}


@pytest.mark.parametrize(
    ("clock", "in_memory", "limit"),
    [
        ({"duration": 1e11}, False, "1,000,000,000"),
        ({"duration": 1e5, "batches": 10**6}, False, "1,000,000,000"),
        ({"duration": 10, "batches": 10**8}, False, "1,000,000"),
        ({"duration": 1e9}, True, "10,000,000"),
    ],
)
def test_a_run_that_never_waits_has_a_limit(clock, in_memory, limit):
    with pytest.raises(InputError, match=f"the limit .* is {limit}$"):
        check_in_process(load_scenario(shipped(clock=clock)), in_memory)


def test_ten_years_of_seconds_may_run_in_process():
    scenario = load_scenario(shipped(clock={"duration": 3.2e8, "sample_time": 1}))
    check_in_process(scenario)
    assert math.isclose(scenario.plan.total_samples, 3.2e8, rel_tol=1e-6)


@pytest.mark.parametrize("start", [simulate, load_case])
def test_many_columns_lower_the_limit_in_memory(start):
    scenario = shipped(clock={"duration": 9e7})
    extra = {"unit": "", "range": [0, 1], "initial": 0}
    scenario["setpoints"] |= {f"extra{index}": extra for index in range(900)}
    with pytest.raises(InputError, match=r"in memory for 9\d\d columns is 1,0"):
        start(scenario)


def test_too_many_tags_are_refused_before_any_is_looked_up():
    scenario = shipped(setpoints={f"unknown{index}": 1 for index in range(2000)})
    with pytest.raises(InputError, match="values to record; the limit is 1000"):
        load_scenario(scenario)
