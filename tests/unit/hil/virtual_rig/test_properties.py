"""Whatever the host or the operator sends, the rig goes on and its outputs stay in range."""

import json

from hypothesis import given
from hypothesis import strategies as st

from plantloop.hil.virtual_rig.faults import KINDS

from support.emulator import EmulatorBench, described, inputs, outputs, rtu

ASCII_INPUTS = ("adam-4017", "adam-4017+", "adam-4018", "adam-4018+", "adam-4019+", "i-7018")
FLOAT = {"register": 0, "type": "float32"}
modules = st.sampled_from(
    [
        *map(inputs, ASCII_INPUTS),
        *map(outputs, ("adam-4021", "adam-4024", "i-7021", "i-7024")),
        inputs("adam-4018+", protocol="modbus"),
        inputs("m-7018", protocol="modbus"),
        outputs("adam-4024", protocol="modbus"),
        outputs("m-7024", channel={"signal": [0, 1000]}, protocol="modbus"),
        described(m0=FLOAT, heater=FLOAT, valve={"register": 2, "type": "int16"}),
    ]
)

# Arbitrary bytes seldom get past the framing, so most requests are nearly right.
commands = st.from_regex(
    r"[$#~]01[0-9BCDEMSXY]{0,3}([+-]?[0-9]{2}\.[0-9]{3}|[0-9A-F]{2,4})?"
    r"|%0101(0[5-9A-F]|1[0-4]|3[0-2])06[0-38][0-9A-F]",
    fullmatch=True,
).map(lambda text: text.encode() + b"\r")
words = st.one_of(
    st.integers(0, 9), st.sampled_from([200, 259, 260, 268, 269, 488, 0x7FC0, 0xFF00, 0xFFFF])
).map(lambda word: word.to_bytes(2))
frames = st.one_of(
    st.builds(rtu, st.sampled_from([f"01{code:02X}" for code in range(8)]), words, words),
    st.builds(
        lambda head, first, count, data: rtu(head, first, count, bytes([len(data)]), data),
        st.sampled_from(["0110", "010F", "0010"]),
        words,
        words,
        st.binary(max_size=6),
    ),
    st.builds(rtu, st.just("01"), st.binary(max_size=12)),
)
keys = st.from_regex(
    r"(module|replies|seconds|delay|tag|draught)=(1|2|m0|0\.1|-1|inf|1e999|.)", fullmatch=True
)
lines = st.builds(
    lambda first, rest: " ".join([first, *rest]),
    st.sampled_from([*KINDS, "clear", "set", "reset"]),
    st.lists(keys, max_size=1),
)
steps = st.lists(st.one_of(commands, frames, st.binary(max_size=300), lines), max_size=15)


@given(modules, st.floats(), steps)
def test_no_request_breaks_the_rig(module, reading, steps):
    witness = {"profile": "i-7018", "address": 0x77, "channels": {}}
    stand = EmulatorBench(module, witness, readings=[reading])
    for step in steps:
        if isinstance(step, str):
            stand.command(step)
        else:
            stand.send(step)
        assert 0 <= stand.heater <= 500
    stand.stage("clear")
    stand.now += 60  # for the longest backlog to pass
    stand.wait(0.1)
    assert stand.ask("$77M") == "!777018"
    json.dumps(stand.bench.status(), allow_nan=False)


@given(st.one_of(st.text(), lines))
def test_every_line_gets_one_line_back(line):
    reply = EmulatorBench(inputs("adam-4018+")).command(line)
    assert reply.startswith(("ok ", "error: ", "{"))
    assert len(reply.splitlines()) == 1
