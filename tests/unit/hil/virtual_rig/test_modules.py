"""Each model's commands, maps and variants."""

import math
import struct

import pytest

from plantloop.core.signals import BadQuality

from support.emulator import EmulatorBench, as_is, described, inputs, outputs

BROKEN = BadQuality.SENSOR_FAILURE


def converse(stand, *pairs):
    assert [(request, stand.ask(request)) for request, _ in pairs] == list(pairs)


@pytest.mark.parametrize(
    ("module", "name", "configuration"),
    [
        (inputs("adam-4017"), "4017", "070600"),
        (inputs("adam-4017+"), "4017P", "FF0600"),
        (inputs("adam-4018"), "4018", "100600"),
        (inputs("adam-4018+"), "4018P", "FF0600"),
        (inputs("adam-4019+"), "4019P", "FF0600"),
        (inputs("i-7018", channel={"range": "type-k"}), "7018", "0F0600"),
        (outputs("adam-4021", virtual={"slew": 5, "format": "hex"}), "4021", "310616"),
        (outputs("adam-4024"), "4024", "FF0600"),
        (outputs("i-7021", channel={"range": "0-10V"}), "7021", "320600"),
        (outputs("i-7024"), "7024", "310600"),
    ],
)
def test_identity(module, name, configuration):
    converse(EmulatorBench(module), ("$01M", f"!01{name}"), ("$012", f"!01{configuration}"))


@pytest.mark.parametrize(
    ("module", "requests"),
    [
        (inputs("adam-4018"), ["$01B", "$018C0", "$01Y", "~010", "$015", "$01m", "$02M", "#01A"]),
        (inputs("adam-4017+"), ["$01B"]),
        (inputs("i-7018"), ["$01B", "$01Y"]),
        (outputs("adam-4021"), ["~013164", "$01X0010", "#01+05.000", "#015.000"]),
        (outputs("adam-4024"), ["~010", "#010+05.000", "$018", "$01X1", "#01SC05"]),
        (outputs("i-7024"), ["#01005.000", "#01C0+05.000", "$016"]),
        (outputs("adam-4024", protocol="modbus"), ["$01M"]),
    ],
)
def test_what_a_model_does_not_know_gets_silence(module, requests):
    converse(EmulatorBench(module), *((request, None) for request in requests))


def test_ranges_per_channel_and_open_wires():
    module = inputs("adam-4019+", count=3, virtual={"disabled": [6, 7]})
    module["channels"]["m1"]["range"] = "type-k"
    module["channels"]["m2"]["range"] = "4-20mA"
    converse(
        EmulatorBench(module, readings=[BROKEN, 63.74, 25]),
        ("$018C0", "!01C0R10"),
        ("$018C1", "!01C1R0F"),
        ("$018C8", "?01"),
        ("$016", "!013F"),
        ("$01B", "!0139"),  # with the three that have nothing on their terminals
        ("#01", ">+888888+0063.7+08.000+888888+888888+888888" + " " * 14),
    )


@pytest.mark.parametrize(
    ("virtual", "fields"),
    [
        ({}, "+999999-999999+888888"),
        ({"markers": "short"}, "+9999-0000+9999"),
        ({"markers": "tenths"}, "+9999.9-9999.9+9999.9"),
        ({"markers": "hundredths"}, "+999.99-0000+999.99"),
        ({"format": "hex"}, "FFFF0000FFFF"),
        ({"open_wire": "low"}, "+999999-999999-999999"),
        ({"open_wire": "ambient"}, "+999999-999999+025.00"),
    ],
)
def test_markers(virtual, fields):
    stand = EmulatorBench(
        inputs("adam-4018+", count=3, virtual=virtual), readings=[401, -101, BROKEN]
    )
    assert stand.ask("#01").startswith(">" + fields)


def test_small_negative_readings_are_not_markers():
    module = inputs("i-7018", count=2, channel={"range": "type-k"})
    converse(
        EmulatorBench(module, readings=[-0.3, -0.01]), ("#010", ">-0000.3"), ("#011", ">+0000.0")
    )


def test_a_current_loop_has_no_markers():
    stand = EmulatorBench(inputs("adam-4017", count=4), readings=[50, 110, 1e9, BROKEN])
    assert stand.ask("#01").startswith(">+12.000+21.600+23.000+00.000")


def test_a_configuration_that_needs_init_or_another_model_is_refused():
    refused = ("%0101310700", "%0101310640", "%0101310603", "%0101100600")
    converse(
        EmulatorBench(outputs("i-7021")),
        *((each, "?01") for each in refused),
        ("$012", "!01310600"),
    )


@pytest.mark.parametrize(
    ("profile", "full", "low", "store", "read"),
    [
        ("adam-4021", "#0120.000", "#0104.000", "$014", ("$018", "!0120.000")),
        ("i-7021", "#0120.000", "#0104.000", "$014", ("$016", "!0120.000")),
        ("i-7024", "#010+20.000", "#010+04.000", "$0140", ("$0170", "!01+20.000")),
        ("adam-4024", "#01C0+20.000", "#01C0+04.000", "#01SC0+20.000", ("$01DC0", "!01+20.000")),
    ],
)
def test_a_restart_shows_and_brings_the_power_on_value(profile, full, low, store, read):
    stand = EmulatorBench(outputs(profile))
    converse(stand, ("$015", "!011"), ("$015", "!010"))
    assert all(stand.ask(each)[0] in ">!" for each in (full, store, low))
    assert stand.heater == 0
    stand.stage("restart seconds=1")
    assert stand.heater == 500
    stand.wait(1)
    converse(stand, ("$015", "!011"), read)


def test_the_output_follows_its_slew_in_simulated_time():
    stand = EmulatorBench(outputs("i-7021", virtual={"slew": 4}), speed=10)  # 1 mA/s
    converse(stand, ("#0120.000", ">"), ("$018", "!0105.000"), ("$016", "!0120.000"))
    stand.wait(1.4)
    assert stand.heater == 500


@pytest.mark.parametrize(
    ("virtual", "request_", "reply", "watts"),
    [
        ({"acknowledgement": "long"}, "#01C0+20.000", "!01C0+20.000", 500),
        ({}, "#01C0+25.000", "?01", 500),
        ({"out_of_range": "bare"}, "#01C0+25.000", "?", 500),
        ({"out_of_range": "ignore"}, "#01C0+25.000", "?01", 0),
        ({"out_of_range": "accept"}, "#01C0+25.000", "!01C0", 500),
        ({}, "#01C4+20.000", "?01", 0),
        ({}, "#01SC0+25.000", "?01", 0),
        ({}, "$018C0", "!01C031", 0),
        ({"read_back": True}, "$018C0", "!01+04.000", 0),
        ({"timer_commands": "X0X1", "watchdog": 3}, "$01X1", "!010030", 0),
        ({"profile": "adam-4021", "acknowledgement": "long"}, "#0120.000", "!01", 500),
    ],
)
def test_adam_4024_variants(virtual, request_, reply, watts):
    stand = EmulatorBench(outputs("adam-4024", virtual=virtual))
    assert (stand.ask(request_), stand.heater) == (reply, watts)


@pytest.mark.parametrize(
    ("virtual", "request_", "reply"),
    [
        ({"address": 9}, "$09M", "!094018P"),
        ({"checksum": True}, "$01MD2", "!014018P9F"),
        ({"init": True, "checksum": True, "protocol": "modbus"}, "$002", "!00FF0600"),
        ({"baudrate": 19200}, "$01M", None),
        ({"protocol": "modbus"}, "$01M", None),
    ],
)
def test_a_module_that_is_set_up_otherwise_is_silent(virtual, request_, reply):
    converse(
        EmulatorBench(inputs("adam-4018+", virtual=virtual)), ("$01M", None), (request_, reply)
    )


def test_another_model_in_the_modules_place():
    stand = EmulatorBench(outputs("i-7024", virtual={"profile": "i-7018"}))
    assert (stand.ask("$01M"), stand.heater) == ("!017018", 350)


def test_the_adam_input_map_is_unsigned():
    stand = EmulatorBench(
        inputs("adam-4018+", count=3, protocol="modbus"), readings=[-100, 300, BROKEN]
    )
    assert stand.registers(0, 3) == stand.registers(0, 3, function=4) == [0, 52428, 65535]
    assert stand.registers(200, 8) == [0x10] * 8
    assert (stand.registers(210, 2), stand.registers(220)) == ([0x4018, 0x5000], [0xFF])
    assert stand.modbus("01 01 00C8 0008") == "01 01 01 FC"


def test_the_adam_4024_map():
    stand = EmulatorBench(outputs("adam-4024", channel={"range": "+-10V"}, protocol="modbus"))
    assert stand.modbus("01 10 0000 0002 04 0FFF 0001") == "01 10 00 00 00 02"
    assert (stand.registers(0, 2), stand.heater) == ([4095, 1], 500)
    assert [stand.registers(each)[0] for each in (200, 210, 214, 215)] == [0x32, 0x4024, 0, 0]
    assert stand.modbus("00 06 0000 0000") is None
    assert stand.heater == 0


@pytest.mark.parametrize(
    ("virtual", "request_", "reply"),
    [
        ({}, "01 03 0003 0002", "01 83 02"),
        ({}, "01 03 0000 0000", "01 83 03"),
        ({}, "01 03 0000 007E", "01 83 03"),
        ({}, "01 06 0000 1000", "01 86 03"),
        ({}, "01 06 00D6 0001", "01 86 02"),
        ({}, "01 10 0000 0002 02 0001", "01 90 03"),
        ({}, "01 05 0000 0001", "01 85 03"),
        ({}, "01 02 0000 0001", "01 82 01"),
        ({}, "01 11", "01 91 01"),
        ({}, "02 03 0000 0001", None),
        ({"function_4": False}, "01 04 0000 0001", "01 84 01"),
        ({"unmapped": "silence"}, "01 03 0009 0001", None),
    ],
)
def test_exceptions(virtual, request_, reply):
    stand = EmulatorBench(outputs("adam-4024", protocol="modbus", virtual=virtual))
    assert stand.modbus(request_) == reply


def test_a_swapped_crc_gets_silence():
    stand = EmulatorBench(inputs("adam-4018+", protocol="modbus"))
    assert stand.send(bytes.fromhex("01 03 00 00 00 08 0C 44")) == b""


@pytest.mark.parametrize(
    ("virtual", "words"), [({}, [1000, 64536]), ({"divisor": 1}, [100, 65436])]
)
def test_the_m_7018_map_is_signed(virtual, words):
    module = inputs("m-7018", count=4, protocol="modbus", virtual=virtual)
    stand = EmulatorBench(module, readings=[100, -100, 401, -271])
    assert stand.registers(0, 4, function=4) == [8192, 0xE000, 0x7FFF, 0x8000]
    assert (stand.registers(128, function=4), stand.registers(486)) == ([2500], [0x10])
    assert stand.modbus("01 0F 010C 0001 01 01") == "01 0F 01 0C 00 01"
    assert stand.registers(0, 2) == words


@pytest.mark.parametrize(("signal", "word"), [([0, 16383], 16383), ([-1000, -10], 65526)])
def test_the_m_7024_is_scaled_as_the_scenario_says(signal, word):
    stand = EmulatorBench(outputs("m-7024", channel={"signal": signal}, protocol="modbus"))
    stand.modbus(f"01 06 0000 {word:04X}")
    assert (stand.heater, stand.registers(0)) == (500, [word])


@pytest.mark.parametrize("order", ["high-first", "low-first"])
@pytest.mark.parametrize(
    ("kind", "layout", "signal"),
    [
        ("int16", ">h", [-2000, 0]),
        ("uint16", ">H", [0, 60000]),
        ("int32", ">i", [-400000, 0]),
        ("uint32", ">I", [0, 4e9]),
        ("float32", ">f", [0, 0.5]),
    ],
)
def test_described_registers(kind, layout, signal, order):
    keys = {"register": 7, "type": kind, "word_order": order, "signal": signal}
    stand = EmulatorBench(described(m0=keys, heater=keys), readings=[75])
    level = signal[0] + 0.75 * (signal[1] - signal[0])
    data = struct.pack(layout, level if kind == "float32" else int(level))
    data = data if order == "high-first" else data[2:] + data[:2]
    count = len(data) // 2
    assert stand.registers(7, count, function=4) == list(struct.unpack(f">{count}H", data))
    stand.modbus(f"01 10 0007 {count:04X} {len(data):02X} {data.hex()}")
    assert stand.heater == 375
    assert stand.registers(7, count) == stand.registers(7, count, function=4)


def test_a_described_device_refuses_what_it_cannot_take():
    stand = EmulatorBench(
        described(
            heater={"register": 0, "type": "float32", "write_function": 16},
            m0={"register": 2, "type": "float32", "table": "holding"},
        ),
        readings=[BROKEN],
    )
    assert stand.modbus("01 06 0000 4348") == "01 86 01"
    assert stand.modbus("01 10 0000 0002 04 7FC00000") == "01 90 03"
    assert stand.modbus("01 10 0000 0003 06 43480000 0000") == "01 90 02"
    assert stand.heater == 0
    assert math.isnan(struct.unpack(">f", struct.pack(">2H", *stand.registers(2, 2)))[0])


def test_both_protocols_share_a_line():
    stand = EmulatorBench(
        inputs("adam-4017", 2, channel=as_is("+-10V")),
        outputs("adam-4024", protocol="modbus"),
        readings=[1.5],
    )
    for _ in range(2):
        assert stand.ask("#020") == ">+01.500"
        assert stand.modbus("01 06 0000 0D23") == "01 06 00 00 0D 23"  # CR and # as data
