import pytest

from support.emulator import EmulatorBench, described, outputs

M_7024 = {"channel": {"signal": [0, 1000]}, "protocol": "modbus"}


def heating(**virtual):
    stand = EmulatorBench(outputs("i-7024", virtual={"watchdog": 1, **virtual}), speed=100)
    assert stand.ask("#010+20.000") == ">"
    return stand


@pytest.mark.parametrize(
    ("virtual", "request_", "watts"),
    [
        ({}, "~**", 500),
        ({}, "#010+20.000", 0),
        ({"fed_by": "write"}, "#010+20.000", 500),
        ({"fed_by": "write"}, "$012", 0),
        ({"fed_by": "any"}, "$012", 500),
    ],
)
def test_what_feeds_a_dcon_watchdog(virtual, request_, watts):
    stand = heating(**virtual)
    for _ in range(20):
        stand.ask(request_)
    assert stand.heater == watts


def test_it_runs_on_wall_time_whatever_the_speed():
    stand = heating()
    stand.wait(0.89)
    assert (stand.watchdog, stand.heater) == ("armed", 500)
    stand.wait(0.02)
    assert (stand.watchdog, stand.heater) == ("tripped", 0)


def test_a_trip_ignores_writes_and_outlives_a_restart_until_it_is_cleared():
    stand = heating(power_on={"heater": 250})
    stand.wait(1)
    stand.stage("restart seconds=0.5")
    stand.wait(0.5)
    assert [stand.ask(each) for each in ("~**", "#010+20.000", "~010")] == [None, "!", "!0104"]
    assert [stand.ask("~011"), stand.heater, stand.ask("~012")] == ["!01", 0, "!0100A"]
    assert [stand.ask("#010+20.000"), stand.heater] == [">", 500]


def test_a_watchdog_that_stays_armed_trips_again():
    stand = heating(trip_disarms=False)
    stand.wait(1)
    assert [stand.ask(each) for each in ("~010", "~011", "~010")] == ["!0184", "!01", "!0180"]
    stand.wait(1)
    assert stand.watchdog == "tripped"


def test_a_disarmed_watchdog_leaves_the_heater_on():
    stand = heating()
    assert [stand.ask("~013100"), stand.ask("~01300A")] == ["?01", "!01"]
    stand.wait(2)
    assert (stand.watchdog, stand.heater) == ("off", 500)


def test_the_stored_safe_value_is_the_one_taken():
    stand = heating(safe={"heater": 125})
    assert [stand.ask(each) for each in ("~0140", "~0150", "~0140", "#010+04.000")] == [
        "!01+08.000",
        "!01",
        "!01+20.000",
        ">",
    ]
    stand.wait(1)
    assert stand.heater == 500


def test_modules_start_commissioned_with_each_actuators_safe_value():
    module = {"profile": "i-7021", "address": 1, "channels": {"valve": {}}}
    stand = EmulatorBench(module)
    assert stand.bench.status()["actuators"] == {"heater": 350, "valve": 100}
    assert stand.ask("~014") == "!0120.000"


def test_tripped_at_the_start():
    stand = EmulatorBench(outputs("i-7021", virtual={"tripped": True, "power_on": {"heater": 500}}))
    assert (stand.ask("#0120.000"), stand.heater) == ("!", 0)


@pytest.mark.parametrize(
    ("virtual", "change"), [({}, "stays at 500"), ({"on_expiry": "safe"}, "goes from 500 to 0")]
)
def test_an_adam_timer_holds_the_heater_on_unless_told_otherwise(virtual, change):
    stand = EmulatorBench(outputs("adam-4024", virtual=virtual))
    assert [stand.ask("#01C0+20.000"), stand.ask("$01X0005")] == ["!01C0", "!01"]
    stand.wait(0.5)
    assert [notice.message for notice in stand.bench.events] == [
        f"the watchdog of module 1 was not fed for 0.5 s; heater {change} W"
    ]
    assert [stand.ask("#01C0+20.000"), stand.heater, stand.watchdog] == ["!01C0", 500, "armed"]


@pytest.mark.parametrize(
    ("when_tripped", "reply"),
    [("exception", "01 86 04"), ("acknowledge", "01 06 00 00 03 E8"), ("silence", None)],
)
def test_the_m_7000_watchdog(when_tripped, reply):
    virtual = {"when_tripped": when_tripped, "safe_register": 96}
    stand = EmulatorBench(outputs("m-7024", virtual=virtual, **M_7024))
    assert stand.modbus("01 05 0104 FF00") == "01 85 03"  # no time-out yet
    assert stand.modbus("01 06 01E8 0100") == "01 86 03"
    for request in ("06 0060 0064", "06 01E8 0005", "05 0104 FF00", "06 0000 03E8"):
        stand.modbus("01" + request)
    for _ in range(10):
        assert stand.modbus("01 01 010D 0001") == "01 01 01 00"
    stand.wait(0.5)
    assert (stand.modbus("01 06 0000 03E8"), stand.heater) == (reply, 50)
    assert stand.modbus("01 01 010D 0001") == "01 01 01 01"
    stand.modbus("01 05 0103 FF00")  # from now on, a write clears a trip
    assert (stand.modbus("01 06 0000 03E8"), stand.heater) == ("01 06 00 00 03 E8", 500)


@pytest.mark.parametrize(("unit", "state"), [("00", "armed"), ("01", "tripped")])
def test_a_modbus_watchdog_that_only_broadcasts_feed(unit, state):
    stand = EmulatorBench(
        outputs("m-7024", virtual={"watchdog": 0.5, "fed_by": "broadcast"}, **M_7024)
    )
    for _ in range(10):
        stand.modbus(unit + "03 0000 0001")
    assert stand.watchdog == state


@pytest.mark.parametrize(("virtual", "watts"), [({}, 400), ({"watchdog": 1}, 0)])
def test_a_described_device_has_a_timer_only_if_told(virtual, watts):
    stand = EmulatorBench(described(heater={"register": 0}, virtual=virtual))
    stand.modbus("01 06 0000 0190")
    stand.wait(2)
    assert stand.heater == watts
