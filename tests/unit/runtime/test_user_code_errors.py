"""Each kind of mistake in a user's code is shown with the file and the line."""

import re

import pytest

from plantloop import RunError, ScenarioError, simulate

LAW, PLANT = "my_law.py", "my_plant.py"
MOVE = 'return {"heater": sample.applied["heater"] + move}'
START = "    def start("
STATE = "power, temperature = state"


def spoil(path, old, new, culprit):
    """Edit a file, and return how a message must name the line that holds ``culprit``."""
    text = path.read_text()
    assert old in text
    path.write_text(text := text.replace(old, new))
    return f"({path}, line {text[: text.index(culprit or new.strip())].count(chr(10)) + 1})"


def method(header, body):
    return f"    def {header}:\n        {body}\n\n{START}"


@pytest.mark.parametrize(
    ("file", "old", "new", "culprit", "words"),
    [
        (LAW, "start(self, sample):", "start(self, sample)", "", "SyntaxError: expected ':'"),
        (LAW, "        integral =", "          integral =", "", "IndentationError"),
        (LAW, "from pydantic", "from pydantik", "", "No module named 'pydantik'"),
        (LAW, "class MyLaw", "raise SystemExit(3)\nclass MyLaw", "raise", "SystemExit: 3"),
        (LAW, "def step", "def stpe", "class MyLaw", "MyLaw must define step"),
        (LAW, "step(self, sample)", "step(sample)", "", "as 'def step(self, sample)'"),
        (LAW, "def step", "async def step", "", "as 'def step(self, sample)'"),
        (LAW, "Settings(Settings)", "Settings", "class Set", "subclass of plantloop.Settings"),
        (LAW, "gain: float", "every: int", "class Set", "cannot have a key 'every'"),
        (LAW, "gain: float", "gain: Law", "class Set", "MyLaw.Settings"),
        (LAW, '["heater"])', '"heater")', "", "must be a list of tags"),
        (LAW, '["heater"])', '["heatr"])', "class MyLaw", "did you mean 'heater'?"),
        (LAW, "= Wiring(", "= dict(", "class MyLaw", "must be a plantloop.Wiring"),
        (LAW, START, method("wiring(cls, settings)", "pass"), "def wiring", "'@classmethod def"),
        (LAW, START, method("__init__(self, s, c)", "pass"), "def __init", "call super().__init__"),
        (LAW, START, method("__init__(self)", "pass"), "def __init", "(self, settings, context)"),
        (LAW, START, method("__init__(self, s, c)", "1 / 0"), "1 / 0", "ZeroDivisionError"),
        (PLANT, "initial=0, safe=0", "initial=0", "initial=0", "heater: needs a safe value"),
        (PLANT, "signals =", "signal =", "class Tank", "must be a list of plantloop.Signal"),
        (PLANT, 'Signal("heater"', 'Signal("Temperature"', "class Tank", "has a tag twice"),
        (PLANT, "sample_time = 5", "sample_time = '5'", "class Tank", "number of seconds"),
        (PLANT, "time, state, inputs", "state, inputs", "def der", "(self, time, state, inputs)"),
        (PLANT, "[0.0, 20.0]", "20.0", "def initial", "a list of finite numbers, not 20.0"),
        (PLANT, 'inputs["heater"]', 'inputs["heatr"]', "", "KeyError: 'heatr'"),
        (PLANT, "return [\n", "return [0,\n", "def der", "one real number for each state (2)"),
        (PLANT, '{"temperature": s', '{"temp": s', "def outputs", "each of ['temperature']"),
        (PLANT, ": state[1]}", ": state}", "def outputs", "one real number for each"),
    ],
)
def test_a_mistake_is_refused_before_the_clock_starts(project, file, old, new, culprit, words):
    place = spoil(project / file, old, new, culprit)
    with pytest.raises(ScenarioError) as raised:
        simulate("scenario.toml", out="run")
    assert words in str(raised.value)
    assert place in str(raised.value)
    assert "\n" not in str(raised.value)
    assert not (project / "run").exists()


def later(statement):
    return f"{STATE}\n        if time > 50: {statement}"


@pytest.mark.parametrize(
    ("file", "old", "new", "culprit", "words"),
    [
        (LAW, 'setpoints["temperature"]', 'setpoints["t"]', "", "KeyError: 't'"),
        (LAW, "self.last = sample", "self.first = sample", "move, self", "no attribute 'last'"),
        (LAW, MOVE, "return move", "def step", "a dict with one number for each of ['heater']"),
        (LAW, MOVE, 'return {"heatr": 1}', "def step", "not {'heatr': 1}"),
        (LAW, MOVE, 'return {"heater": None}', "def step", "not {'heater': None}"),
        (LAW, MOVE, 'return {"heater": [1, 2]}', "def step", "one number"),
        (LAW, START, method("prepare(self, b)", "return [1]"), "def prep", "prepare() must"),
        (LAW, START, method("end_batch(self, s, c)", "1 / 0"), "1 / 0", "ZeroDivisionError"),
        (LAW, START, method("export_memory(self)", "return {1: {2}}"), "def exp", "JSON's types"),
        (PLANT, STATE, later("1 / 0"), "1 / 0", "ZeroDivisionError"),
        (PLANT, STATE, later("float('x')"), "float('x')", "ValueError"),
        (PLANT, STATE, later("return None"), "def der", "for each state (2), not None"),
        (PLANT, STATE, later("return [0]"), "def der", "for each state (2), not [0]"),
        (PLANT, STATE, later("return [0, (-1) ** 0.5]"), "def der", "one real number"),
        (PLANT, ": state[1]}", ": state[1]} if state[1] < 25 else {}", "def outputs", "not {}"),
    ],
)
def test_a_mistake_that_shows_later_fails_the_run(project, file, old, new, culprit, words):
    place = spoil(project / file, old, new, culprit)
    with pytest.raises(RunError) as raised:
        simulate("scenario.toml", overrides={"clock.duration": 200})
    assert words in str(raised.value)
    assert place in str(raised.value)


def test_a_model_without_a_sample_time_needs_the_scenarios(project):
    spoil(project / PLANT, "sample_time = 5", "pass", "")
    with pytest.raises(ScenarioError, match="sample_time: is needed, as the model states none"):
        simulate("scenario.toml")
    assert simulate("scenario.toml", overrides={"clock.sample_time": 10})["time"][1] == 10


def test_an_error_inside_a_library_is_shown_at_the_users_call(project):
    call = "__import__('numpy').linalg.inv([[0.0]])"
    place = spoil(project / LAW, MOVE, call, "")
    with pytest.raises(RunError, match=re.escape(f"LinAlgError: Singular matrix {place}")):
        simulate("scenario.toml")


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("controllers.heating.gian", 1, "unknown key; did you mean 'gain'?"),
        ("controllers.heating.gain", "high", "must be a number, not 'high'"),
        ("controllers.heating.integral_time", 0, "must be greater than 0"),
        ("plant.parameters.heat_capacty", 1, "did you mean 'heat_capacity'?"),
        ("plant.variables", {"heater": {}}, "is only for an FMU"),
        ("plant.model", "my_plant.py", "name the class too"),
        ("plant.model", "my_plant.py:tank", "did you mean 'Tank'?"),
        ("plant.model", "my_law.py:MyLaw", "must be a subclass of plantloop.Plant"),
        ("plant.model", "my_plant:Tank", "for the file, write 'my_plant.py:Tank'"),
        ("plant.model", "my plant:Tank", "neither a file that ends in .py nor a module"),
        ("plant.model", "__main__:Tank", "defined in a script or a notebook"),
        ("plant.model", "Tank", "as in 'file.py:MyPlant'"),
    ],
)
def test_a_wrong_name_or_setting_gets_one_message(project, key, value, words):
    with pytest.raises(ScenarioError) as raised:
        simulate("scenario.toml", overrides={key: value})
    assert str(raised.value).startswith(f"scenario.toml: {key}: ")
    assert words in str(raised.value)
