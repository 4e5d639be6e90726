"""The expression language, against Python's own arithmetic and numpy's statistics."""

import math
import random
import re
import sys

import numpy as np
import pytest

from plantloop.core.expressions.expression import Threshold, parse
from plantloop.core.expressions.syntax import ExpressionError
from plantloop.core.expressions.windows import SampleWindow, WindowKey

NAMES = ("a", "b", "temperature", "yield", "min")
NAN = math.nan


def value(text, **values):
    return parse(text, NAMES, 1).evaluate(values)


def number(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(["a", "b", "a", "b", "0", "2", "0.5", "1e3", "7.25"])
    x, y = number(rng, depth - 1), number(rng, depth - 1)
    # Mostly without parentheses, so that the precedence is tested too.
    return rng.choice(
        [
            f"{x} {rng.choice('+-*/')} {y}",
            f"({x}) {rng.choice(['-', '*', '/', '**'])} ({y})",
            f"-{x}",
            f"{rng.choice(['abs', 'sqrt', 'exp', 'log'])}({x})",
            f"{rng.choice(['min', 'max'])}({x}, {y})",
            f"({x} if {truth(rng, depth - 1)} else {y})",
        ]
    )


def truth(rng, depth):
    def test():
        return f"{rng.choice(['<', '<=', '>', '>=', '==', '!='])} {number(rng, depth)}"

    if depth == 0 or rng.random() < 0.4:
        return f"{number(rng, depth)} {test()}" + (f" {test()}" if rng.random() < 0.2 else "")
    x, y = truth(rng, depth - 1), truth(rng, depth - 1)
    return rng.choice([f"{x} and {y}", f"{x} or {y}", f"not {x}", f"not ({x} or {y})"])


def finite(operation):
    def checked(*operands):
        result = operation(*map(float, operands))
        if isinstance(result, complex) or not math.isfinite(result):
            raise ArithmeticError
        return Finite(result)

    return checked


class Finite(float):
    """Python's float, but for raising where a result is not a finite real number."""


for _name in ("add", "sub", "mul", "truediv", "pow"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(Finite, _method, finite(getattr(float, _method)))
Finite.__neg__ = finite(float.__neg__)
FUNCTIONS = {f.__name__: finite(f) for f in (abs, min, max, math.sqrt, math.exp, math.log)}


@pytest.mark.parametrize("kind", [number, truth])
def test_random_expressions_give_what_python_gives(kind):
    rng = random.Random(15)
    compared = bad = 0
    refusals = set()
    for _ in range(1500):
        text = kind(rng, 3)
        values = {name: rng.choice([0.0, 2.0, rng.uniform(-9, 9), 1e200]) for name in "ab"}
        try:
            ours = value(text, **values)
        except ExpressionError as error:
            refusals.add(re.sub(r".*(not a finite number|the limit is).*", r"\1", str(error)))
            continue
        try:
            expected = float(eval(text, FUNCTIONS | {k: Finite(v) for k, v in values.items()}))
        except (ArithmeticError, ValueError):
            assert math.isnan(ours), text
            bad += 1
        else:
            assert ours == expected, text
            compared += 1
    assert compared > 600
    assert bad > 100
    assert refusals <= {"not a finite number", "the limit is"}


@pytest.mark.parametrize(
    "text",
    ["a + 1", "a ** 0", "1 ** a", "0 * a", "min(b, a)", "max(a, b)", "a > 1", "a != a", "not a",
     "a > 1 or b > 0", "a > 1 and b < 0", "b > 0 and a > 1", "1 if a > 0 else 1", "0 < b < a"],
)  # fmt: skip
def test_a_bad_operand_gives_bad(text):
    assert math.isnan(value(text, a=NAN, b=1.0))


@pytest.mark.parametrize(
    ("text", "expected"),
    [("good(a)", 0), ("good(b)", 1), ("good(a) and a > 1", 0), ("a if good(a) else b", 3),
     ("not good(a) or a > 1", 1), ("b > 1 or a > 1", 1)],
)  # fmt: skip
def test_an_operand_that_is_not_read_does_no_harm(text, expected):
    assert value(text, a=NAN, b=3.0) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [("mean(a, 9)", None), ("not span(a, 9) > 0", None), ("rate(a, 9) > 1 or a > 5", None),
     ("rate(a, 9) > 1 or a > 2", 1), ("not (span(a, 9) == 0 and a > 5)", 1)],
)  # fmt: skip
def test_a_window_that_has_not_filled_decides_nothing(text, expected):
    assert value(text, a=3.0) == expected


def test_tags_may_be_named_like_keywords_and_functions():
    assert value("min(yield, min) + yield", **{"yield": 2.0, "min": 1.0}) == 3


def test_any_white_space_is_a_space():
    assert value("\n\t a >\u00a01\r\n and b\u202f< 2 ", a=2.0, b=1.0) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "a > 1 and temprature > 2",
            "position 11: there is no value 'temprature'; did you mean 'temperature'",
        ),
        ("  a = 3", "position 5: write == to compare"),
        ("a => 3", "position 3: write >= or <="),
        ("a ^ 2 > 1", "position 3: '^' cannot stand in an expression; write ** for a power"),
        ("a > 1 && b > 1", "write 'and'"),
        ("a > 1 AND b > 1", "position 7: write and, or and not in lower case"),
        ("a > 90,5", "position 7: a comma only separates"),
        ("a > 90 \u00b0C", "write numbers without units"),
        ("a > 90 degC", "position 8: cannot read 'degC'"),
        ("a >", "position 4: it ends too soon"),
        ("(a > 1", "parentheses do not match"),
        ("a > 1 # or b > 1", "position 7: '#' cannot stand"),
        ("a - 90", "position 1: 'a - 90' is a number, not a condition"),
        ("a > 1 or 90", "position 10: '90' is a number, not a condition"),
        ("a > 1 / 0", "position 5: '1 / 0' is not a finite number"),
        ("a > 9 ** 9 ** 9 ** 9", "is not a finite number"),
        ("a > 1e999", "is not a finite number"),
        ("a > " + "9" * 900, "is not a finite number"),
        ("a > 1j", "'1j' cannot stand"),
        ("True", "'True' cannot stand"),
        ("a is b", "cannot stand"),
        ("a // 2 > 1", "'a // 2' cannot stand"),
        ("a.real > 1", "position 1: 'a.real' cannot stand"),
        ("abs(a)(b) > 1", "cannot stand"),
        ("max(*a, b) > 1", "cannot stand"),
        ("max(a, key=b) > 1", "cannot stand"),
        ("meen(a, 5) > 1", "there is no function 'meen'; did you mean 'mean'"),
        ("sqrt(a, b) > 1", "'sqrt' takes one value"),
        ("span(a + b, 5) > 1", "'span' takes a name and seconds"),
        ("span(a, b) > 1", "position 9: a window's length must be a number of seconds, not 'b'"),
        ("span(a, 0.5) > 1", "a window must last from one sample"),
        ("span(a, 2e6) > 1", "to 1,000,000"),
        (" ", "is empty"),
        ("a" + " + a" * 300, "1,201 characters; the limit is 1,000"),
        ("-" * 60 + "a > 1", "nested more than 50"),
        ("-" * 990 + "a > 1", "nested more than 50"),
        ("(" * 400 + "a" + ")" * 400, "nested more than 50"),
    ],
    ids=lambda each: ascii(each[:25]),
)
def test_a_wrong_condition_is_refused_with_its_position(text, message):
    with pytest.raises(ExpressionError) as refusal:
        parse(text, NAMES, 1, is_condition=True)
    assert message in str(refusal.value)


_WORDS = """a b yield min max abs good mean span rate log exp and or not if else is in for lambda
await import __import__ __class__ eval open None True ... ( ( ) ) , , . + - * ** / // < > == != = :=
0 1 9 60 1e308 1e-320 0x1f 1_0 09 1. 1j 1if f'{a}' ' " [ ] { } : ; \\ # @ ~ \0 \u00aa \ud800"""
PIECES = [*_WORDS.split(), "\n"]


def test_no_text_is_executed_and_every_one_is_taken_or_refused():
    rng = random.Random(15)
    texts = []
    for _ in range(3000):
        texts.append(rng.choice(["", " "]).join(rng.choices(PIECES, k=rng.randint(1, 9))))
        words = truth(rng, 1).split(" ")
        words[rng.randrange(len(words))] = rng.choice(PIECES)
        texts.append(" ".join(words))
    executed = []
    is_watching = True
    sys.addaudithook(
        lambda event, _: is_watching and event in ("exec", "import") and executed.append(event)
    )
    taken = 0
    try:
        for text in texts:
            try:
                expression = parse(text, NAMES, 1)
            except ExpressionError:
                continue
            taken += 1
            result = expression.evaluate(dict.fromkeys(NAMES, 2.0))
            assert result is None or (type(result) is float and not math.isinf(result)), text
    finally:
        is_watching = False
    assert executed == []
    assert 200 < taken < 3000


def test_thresholds_are_the_comparisons_that_decide_alone():
    text = "a >= 273 + 90 or -5 > b or (a > 1 and b > 1) or a == 3 or a > b or mean(a, 9) > 2"
    assert parse(text, NAMES, 1).thresholds == (
        Threshold("a", "above", 363),
        Threshold("b", "below", -5),
        Threshold("a", "above", 2, is_mean=True),
    )


def test_a_window_has_the_whole_sample_periods_that_fit():
    assert [parse(f"mean(a, {s})", NAMES, 0.1).windows[0].periods for s in (0.3, 0.39, "2*60")] == [
        3,
        3,
        1200,
    ]


@pytest.mark.parametrize("statistic", ["mean", "span", "rate"])
@pytest.mark.parametrize("periods", [1, 2, 7, 40])
def test_windows_give_what_numpy_gives(statistic, periods):
    rng = np.random.default_rng(periods)
    samples = np.round(rng.normal(size=400).cumsum(), 0 if statistic == "span" else 9)
    samples[rng.random(400) < 0.15] = NAN
    window = SampleWindow(WindowKey(statistic, "a", periods / 2, periods), 0.5)
    for k, sample in enumerate(samples.tolist()):
        window.add(sample)
        recent = samples[max(k - periods, 0) : k + 1]
        good = np.flatnonzero(~np.isnan(recent))
        if k < periods and not math.isnan(sample):
            assert window.value is None
        elif math.isnan(sample) or len(good) < 2:
            assert math.isnan(window.value)
        else:
            slope = np.polyfit(good * 0.5, recent[good], 1)[0]
            expected = {"mean": recent[good].mean(), "span": np.ptp(recent[good]), "rate": slope}
            assert window.value == pytest.approx(expected[statistic], abs=1e-11)


@pytest.mark.parametrize(("statistic", "expected"), [("mean", 0.1), ("span", 0), ("rate", 0)])
def test_a_spike_leaves_no_trace_once_it_has_left_the_window(statistic, expected):
    window = SampleWindow(WindowKey(statistic, "a", 1, 10), 0.1)
    for sample in [0.1, 1.7e308, -1.7e308, 5e-324] * 4 + [0.1] * 11:
        window.add(sample)
        assert window.value is None or not math.isinf(window.value)
    assert window.value == expected
