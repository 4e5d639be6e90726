"""The ``[rig]`` tables of a scenario, which the drivers and the virtual rig both read."""

from typing import Annotated, Any, Literal

from pydantic import Field

from plantloop.core.settings import Positive, Settings, Span

Range = Literal[
    "type-j", "type-k", "type-t", "type-e", "type-r", "type-s", "type-b",
    "+-10V", "+-5V", "+-1V", "+-500mV", "+-150mV", "+-20mA",
    "4-20mA", "0-20mA", "0-10V",
]  # fmt: skip
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]


class ChannelTable(Settings):
    """``channels.<tag>``: where one tag is wired, and how it is scaled.

    Attributes:
        channel: On a named module, the channel, from 0.
        range: On a named module, the range that the channel must be set to. By default type T
            on a thermocouple module, and 4-20 mA on any other.
        register: On the ``modbus`` profile, the address as on the wire.
        table: The register's table; by default ``input`` for a measurement, else ``holding``.
        type: The register's number type.
        word_order: Which half of a 32-bit number comes first.
        write_function: By default 6 for one register, and 16 for two.
        signal: Two signal levels, in the range's unit or as raw numbers; by default the ends of
            an electrical range. A thermocouple or register without them is taken as it reads.
        value: The tag's values at those two levels; by default the ends of its range.
        plausible: A measurement outside this span is Bad.
        max_rate: A measurement that changes by more than this per simulated second is Bad.
    """

    channel: Annotated[int, Field(ge=0)] | None = None
    range: Range | None = None
    register_address: Annotated[int, Field(ge=0, le=65535)] | None = Field(None, alias="register")
    table: Literal["input", "holding"] | None = None
    type: Literal["int16", "uint16", "int32", "uint32", "float32"] = "uint16"
    word_order: Literal["high-first", "low-first"] = "high-first"
    write_function: Literal[6, 16] | None = None
    signal: Span | None = None
    value: Pair | None = None
    plausible: Span | None = None
    max_rate: Positive | None = None


class ModuleTable(Settings):
    """``[[rig.modules]]``.

    Attributes:
        protocol: By default ``modbus`` for the ``modbus`` profile, and else ``ascii``.
        checksum: Whether the module's ASCII checksum is on.
        watchdog: Wall seconds without a feed after which a module that has a host watchdog puts
            its outputs at their safe values.
        arm_watchdog: Whether to arm that watchdog. By default yes, except on an ADAM-4024.
        store_safe_values: Whether the driver may store the tags' safe values in the module, as
            its watchdog and power-on values. If not, it refuses a module that holds others.
        virtual: The virtual rig's options for this module. The drivers never read it.
    """

    profile: str
    address: Annotated[int, Field(ge=0, le=255)]
    protocol: Literal["ascii", "modbus"] | None = None
    checksum: bool = False
    watchdog: Annotated[float, Field(ge=0.1, le=25.5)] = 3
    arm_watchdog: bool | None = None
    store_safe_values: bool = False
    channels: dict[str, ChannelTable]
    virtual: dict[str, Any] = Field(default_factory=dict)


class RigTable(Settings):
    """``[rig]``.

    Attributes:
        port: A device, a COM port, ``socket://``, ``rfc2217://``, or ``virtual``.
        timeout: Wall seconds to wait for a reply.
        echo: Whether the adapter echoes what is sent.
    """

    port: str
    baudrate: Annotated[int, Field(ge=300, le=921600)] = 9600
    parity: Literal["none", "even", "odd"] = "none"
    timeout: Annotated[float, Field(gt=0, le=10)] = 0.5
    echo: bool = False
    modules: Annotated[list[ModuleTable], Field(min_length=1, max_length=32)]
