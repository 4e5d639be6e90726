"""Frames printed in the makers' manuals, or captured from mbpoll, against the emulator alone."""

import pytest

from plantloop.hil.virtual_rig.ascii import checksum
from plantloop.hil.virtual_rig.modbus import ModbusListener, crc

from support.emulator import EmulatorBench, as_is, described, inputs, outputs

ONE_CHANNEL = {"disabled": [1, 2, 3, 4, 5, 6, 7], "disabled_fields": "omitted"}
"""Some of the manuals' examples are of modules with a single input."""


def test_a_read_with_checksums():
    module = inputs("adam-4017", 5, channel=as_is("+-5V"), checksum=True, virtual=ONE_CHANNEL)
    assert (
        EmulatorBench(module, readings=[3.5671]).send(bytes.fromhex("23303538380D"))
        == b">+3.56719D\r"
    )


def test_the_checksums_of_a_command_that_no_profile_has():
    assert (checksum(b"$07RH"), checksum(b"!07+2.0500")) == (b"25", b"D8")


def test_configuration_read():
    assert (
        EmulatorBench(inputs("adam-4018", 0x45, virtual={"range": "+-2.5V"})).ask("$452")
        == "!45050600"
    )


def test_a_new_configuration_is_answered_from_the_new_address():
    stand = EmulatorBench(inputs("adam-4018"))
    assert stand.ask("%01070F0600") == "!07"
    assert stand.ask("$072") is None  # it calibrates
    stand.wait(7)
    assert [stand.ask("$012"), stand.ask("$072")] == [None, "!070F0600"]


def test_eight_adam_channels():
    readings = [7.2111, 7.2567, 7.3125, 7.1, 7.4712, 7.2555, 7.1234, 7.5678]
    module = inputs("adam-4017", 0x21, 8, as_is("+-10V"), virtual={"decimals": 4})
    expected = ">+7.2111+7.2567+7.3125+7.1000+7.4712+7.2555+7.1234+7.5678"
    assert EmulatorBench(module, readings=readings).ask("#21") == expected


def test_type_j_over_range():
    module = inputs("adam-4018", 0xD1, channel={"range": "type-j"}, virtual=ONE_CHANNEL)
    assert EmulatorBench(module, readings=[820]).ask("#D1") == ">+9999"


@pytest.mark.parametrize(
    ("form", "reading", "reply"),
    [
        ("hex", -1.99, ">FF5D"),
        ("hex", -100, ">E000"),
        ("hex", 400, ">7FFF"),
        ("percent", -100, ">-025.00"),
    ],
)
def test_hex_and_percent_are_fractions_of_positive_full_scale(form, reading, reply):
    module = inputs("adam-4018", 0xDE, virtual=ONE_CHANNEL | {"format": form})
    assert EmulatorBench(module, readings=[reading]).ask("#DE") == reply


def test_eight_i_7018_channels():
    readings = [5.123, 4.153, 7.234, -2.356, 10, -5.133, 2.345, 8.234]
    stand = EmulatorBench(inputs("i-7018", 4, 8, as_is("+-20mA")), readings=readings)
    assert stand.ask("#04") == ">+05.123+04.153+07.234-02.356+10.000-05.133+02.345+08.234"


def test_one_channel_and_no_such_channel():
    module = inputs("i-7018", 3, 3, as_is("+-20mA"))
    assert EmulatorBench(module, readings=[0, 0, 2.513]).ask("#032") == ">+02.513"
    assert EmulatorBench(inputs("i-7018", 2)).ask("#029") == "?02"


@pytest.mark.parametrize(
    ("request_", "span", "form", "watts"),
    [
        ("#3315.000", "0-20mA", "engineering", 375),
        ("#0A+030.00", "4-20mA", "percent", 150),
        ("#1B7FF", "0-20mA", "hex", 250),
    ],
)
def test_adam_4021_writes(request_, span, form, watts):
    address = int(request_[1:3], 16)
    stand = EmulatorBench(outputs("adam-4021", address, {"range": span}, virtual={"format": form}))
    assert stand.ask(request_) == ">"
    assert stand.heater == pytest.approx(watts, abs=500 / 4095)


def test_adam_4024_write_and_timer():
    stand = EmulatorBench(outputs("adam-4024", 2, {"channel": 2}))
    assert stand.ask("#02C2+07.456") == "!02C2"
    assert stand.heater == pytest.approx(108, abs=0.1)
    assert [stand.ask("$02X1234"), stand.ask("$02Y")] == ["!02", "!021234"]
    assert [stand.ask("$02X0030"), stand.ask("$02Y")] == ["!02", "!020030"]


def test_i_7021_moves_to_the_limit_on_a_write_that_it_refuses():
    stand = EmulatorBench(outputs("i-7021", channel={"range": "0-20mA"}))
    replies = [stand.ask(each) for each in ("$012", "#0105.000", "#0125.000")]
    assert replies == ["!01300600", ">", "?01"]
    assert stand.heater == 500


def test_i_7024_write_and_last_command():
    stand = EmulatorBench(outputs("i-7024"))
    replies = [stand.ask(each) for each in ("#012+05.000", "#011+05.123", "$0161")]
    assert replies == [">", ">", "!01+05.123"]


def test_a_ten_second_watchdog():
    stand = EmulatorBench(outputs("i-7024"))
    assert stand.ask("~013164") == "!01"
    stand.wait(9.7)
    assert stand.ask("~010") == "!0180"
    stand.wait(0.2)
    assert [stand.ask(each) for each in ("~010", "~011", "~010")] == ["!0104", "!01", "!0100"]


def test_output_frames_with_checksums():
    stand = EmulatorBench(outputs("i-7021", checksum=True, virtual={"watchdog": 1}))
    assert [stand.ask("$012B7"), stand.ask("$012"), stand.ask("$012B8")] == [
        "!01310640B0",
        None,
        None,
    ]
    for _ in range(20):
        assert stand.ask("~**D2") is None
    assert [stand.ask("#0105.000A7"), stand.ask("#0125.000A9")] == [">3E", "?01A0"]
    for _ in range(10):
        stand.ask("~**")
    assert stand.ask("#0105.000A7") == "!21"


def test_the_makers_crc_vector():
    request = bytes.fromhex("05 0F 00 A1 00 03 01 07 72 BF")
    assert list(map(ModbusListener().hear, request)) == [None] * 9 + [request]
    assert crc(bytes.fromhex("05 0F 00 A1 00 03")) == bytes.fromhex("45 AC")


@pytest.mark.parametrize(
    ("request_", "length"),
    [
        ("01 03 00 00 00 08 44 0C", 21),
        ("01 04 00 00 00 08 F1 CC", 21),
        ("01 01 00 C8 00 08 BC 32", 6),
    ],
)
def test_reads_as_mbpoll_sends_them(request_, length):
    request = bytes.fromhex(request_)
    reply = EmulatorBench(inputs("adam-4018+", protocol="modbus")).send(request)
    assert (len(reply), reply[:2]) == (length, request[:2])


def test_writes_as_mbpoll_sends_them():
    stand = EmulatorBench(outputs("adam-4024", protocol="modbus"))
    request = bytes.fromhex("01 06 00 00 08 00 8E 0A")
    assert stand.send(request) == request
    assert stand.heater == pytest.approx(500 * 2048 / 4095)

    stand = EmulatorBench(inputs("m-7018", protocol="modbus", virtual={"tripped": True}))
    request = bytes.fromhex("01 05 01 0D FF 00 1C 05")
    assert stand.send(request) == request
    assert stand.watchdog == "off"


def test_one_type_k_register_and_a_bad_address():
    module = inputs("adam-4018+", channel={"range": "type-k"}, protocol="modbus")
    stand = EmulatorBench(module, readings=[26.42])
    assert stand.send(bytes.fromhex("01 03 00 00 00 01 84 0A")).hex(" ") == "01 03 02 04 f0 ba c0"
    assert stand.send(bytes.fromhex("01 03 00 08 00 01 05 C8")).hex(" ") == "01 83 02 c0 f1"


def test_an_exception_between_stray_bytes():
    stand = EmulatorBench(described(4, m0={"register": 0}))
    stand.stage("stray")
    replies = {stand.send(bytes.fromhex("04 03 01 21 00 01 D5 A9")).hex(" ") for _ in range(12)}
    assert replies == {"00 04 83 02 d0 f0 00", "ff 04 83 02 d0 f0 ff"}
