"""Messages on a module's problems, with their likely causes and remedies."""

from collections.abc import Mapping

from plantloop.hil.drivers.serial_io.channel import IoChannel
from plantloop.hil.drivers.serial_io.device import ModuleDevice
from plantloop.hil.drivers.serial_io.layout import IoModule
from plantloop.hil.drivers.serial_io.profiles import AsciiCommandSet
from plantloop.hil.rig_schema import RigTable

NOISE_CAUSES = [
    "the line lacks termination or bias resistors",
    "two modules share this address, or another program is using the line",
    "the baud rate, parity or checksum setting differs from the module's",
]


def silence_causes(module: IoModule, table: RigTable) -> list[str]:
    """Return the likely causes of a module's silence."""
    address = module.table.address
    if isinstance(module.protocol, AsciiCommandSet):
        own = [
            f"its checksum is {'off' if module.table.checksum else 'on'}",
            "it is set to Modbus",
            "it started in INIT state (address 0, 9600 baud, no checksum)",
        ]
    else:
        own = [f"its parity is not {table.parity}", "it is set to ASCII, or started in INIT state"]
    return [
        "it has no power, or the data wires are broken or swapped",
        f"its address is not {address} (hexadecimal {address:02X})",
        f"its baud rate is not {table.baudrate}",
        *own,
    ]


def stored_value_problems(
    device: ModuleDevice, channel: IoChannel, stored: Mapping[str, float]
) -> list[str]:
    """Return a problem, with its remedy, for each stored level that is not the safe one."""
    safe = channel.level_text(channel.safe_level)
    return [
        f"has the {kind} value {channel.level_text(level)} stored for {channel.tag}, whose safe "
        f"value is {safe}; set {device.module.key}.store_safe_values = true, or send "
        f"'{device.store_command(channel, kind)}' while the output is at {safe}"
        for kind, level in stored.items()
        if not channel.agrees(level, channel.safe_level)
    ]


def startup_warnings(module: IoModule) -> dict[str, str]:
    """Return the warnings on what cannot be checked or converted in a module, by event kind."""
    found = {"no_watchdog": _cut_out_warning(module), "power_on_value": _power_on_warning(module)}
    found["open_wire_unseen"] = _open_wire_warning(module)
    found["unit_differs"] = _unit_warning(module)
    return {kind: message for kind, message in found.items() if message is not None}


def _unit_warning(module: IoModule) -> str | None:
    problems = [
        f"channel {channel.number} of {module.name} {problem}"
        for channel in module.channels
        if (problem := channel.unit_problem())
    ]
    return "; ".join(problems) or None


def _open_wire_warning(module: IoModule) -> str | None:
    sensors = (each for each in module.inputs if each.range and each.range.is_thermocouple)
    tags = [each.tag for each in sensors if not (each.table.plausible and each.table.max_rate)]
    if module.protocol.open_wires or not tags:
        return None
    return (
        f"{module.name} cannot detect an open thermocouple, which may read as a believable "
        f"temperature; give plausible and max_rate for {' and '.join(tags)}"
    )


def _power_on_warning(module: IoModule) -> str | None:
    protocol = module.protocol
    if not module.outputs or module.table.store_safe_values:
        return None
    if isinstance(protocol, AsciiCommandSet):
        if protocol.stored["power-on"][0]:
            return None
        remedy = f"set {module.key}.store_safe_values = true for one run"
    else:
        remedy = "set it with the maker's utility"
    return f"{module.name} cannot tell its power-on value; to be sure that it is safe, {remedy}"


def _cut_out_warning(module: IoModule) -> str | None:
    """Return why a module cannot be relied on once this computer fails."""
    if not module.outputs or (module.watchdog and module.protocol.watchdog == "dcon"):
        return None
    if module.watchdog:
        lack = "has a watchdog whose effect on its outputs cannot be checked"
    elif module.protocol.watchdog:
        lack = "runs with its watchdog not armed"
    else:
        lack = "has no watchdog that plantloop can arm"
    return (
        f"{module.name} {lack}: if this computer or the line fails, {module.output_tags} may "
        "stay on. The rig needs an independent cut-out"
    )
