"""The RS-485 line: the host's bytes and a time go in, and replies come out when they are due."""

import heapq
import itertools
import math
import random
from collections.abc import Sequence

from plantloop.hil.rig_schema import RigTable
from plantloop.hil.virtual_rig.ascii import AsciiListener, EmulatedAsciiDevice
from plantloop.hil.virtual_rig.device import EmulatedDevice, ReceivedRequest
from plantloop.hil.virtual_rig.faults import EmulatedFaults
from plantloop.hil.virtual_rig.modbus import EmulatedModbusDevice, ModbusListener
from plantloop.hil.virtual_rig.module import EmulatedModule

_LATE_TIMEOUTS = 1.5
_PIECES = 3
_PIECE_GAP = 0.016  # s, the usual latency timer of a USB adapter
_INTRUDER_PERIOD = 0.5  # s
_MIN_MODBUS_GAP = 0.00175  # s
# A host that sends faster than the line carries loses bytes, as it would in an adapter's buffer.
_MAX_BACKLOG = 4096


class EmulatedLine:
    """The modules on one pair of wires. Times are wall seconds.

    Attributes:
        paced: Whether wire time is added; a real serial port brings its own.
        requests: How many requests a module has taken as its own, broadcasts apart.
    """

    def __init__(
        self, table: RigTable, modules: Sequence[EmulatedModule], faults: EmulatedFaults, seed: int
    ) -> None:
        self.paced = True
        self.requests = 0
        self.devices: list[EmulatedDevice] = [
            EmulatedAsciiDevice(each) if each.protocol == "ascii" else EmulatedModbusDevice(each)
            for each in modules
        ]
        self._table = table
        self._faults = faults
        self._random = random.Random(seed)
        self._character = (10 if table.parity == "none" else 11) / table.baudrate
        self._ascii = AsciiListener()
        self._modbus = ModbusListener()
        self._due: list[tuple[float, int, bytes]] = []
        self._order = itertools.count()
        self._free_at = -math.inf
        self._busy_until = dict.fromkeys(self.devices, -math.inf)
        self._intrusion_at = dict.fromkeys(self.devices, -math.inf)

    @property
    def next_due(self) -> float:
        """The time at which the next bytes reach the host."""
        return self._due[0][0] if self._due else math.inf

    def receive(self, data: bytes, now: float) -> None:
        """Take bytes that the host began to send at this time."""
        if max((self._free_at - now) / self._character, len(self._due)) > _MAX_BACKLOG:
            return
        if data and self._table.echo != bool(self._faults.find("echo")):
            self._send(data, max(now, self._free_at))
        for byte in data:
            self._free_at = max(now, self._free_at) + self._wire_time(1)
            if frame := self._ascii.hear(byte):
                self._deliver(frame, "ascii", now)
            if frame := self._modbus.hear(byte):
                self._deliver(frame, "modbus", now)
        if self._modbus.is_other_request(data):
            self._deliver(data, "modbus", now)

    def transmit(self, now: float) -> bytes:
        """Return the bytes that have reached the host by this time."""
        self._intrude(now)
        arrived = b""
        while self.next_due <= now:
            arrived += heapq.heappop(self._due)[2]
        return arrived

    def _wire_time(self, characters: int) -> float:
        return characters * self._character if self.paced else 0.0

    def _send(self, data: bytes, start: float) -> float:
        """Put bytes on the wire, and return when the last of them arrives."""
        end = start + self._wire_time(len(data))
        heapq.heappush(self._due, (end, next(self._order), data))
        return end

    def _deliver(self, frame: bytes, protocol: str, now: float) -> None:
        for device in self.devices:
            module = device.module
            can_hear = module.baudrate == self._table.baudrate and now >= module.silent_until
            if can_hear and module.protocol == protocol and (request := device.accept(frame)):
                self.requests += not request.is_broadcast
                if (reply := self._answer(device, request, now)) is not None:
                    self._schedule(device, self._corrupt(device, reply))

    def _answer(self, device: EmulatedDevice, request: ReceivedRequest, now: float) -> bytes | None:
        label = device.module.label
        if self._faults.find("silence", label, spend=not request.is_broadcast):
            return None
        device.module.on_request(now, request.is_broadcast, request.is_write)
        if request.is_broadcast:
            device.execute(request, now)
            return None
        if self._faults.find("refuse", label, spend=True):
            return device.refusal(request)
        reply = device.execute(request, now)
        is_lost = request.is_write and self._faults.find("unacknowledged", label, spend=True)
        return None if is_lost else reply

    def _corrupt(self, device: EmulatedDevice, reply: bytes) -> bytes:
        """Return the frame for a reply, with the active faults applied."""
        label = device.module.label
        for kind in ("wrong-address", "wrong-function", "wrong-length"):
            if (
                self._faults.find(kind, label)
                and (distorted := device.distort(kind, reply)) != reply
            ):
                self._faults.find(kind, label, spend=True)
                reply = distorted
        is_corrupt = device.has_checksum and self._faults.find("bad-checksum", label, spend=True)
        frame = device.to_frame(reply, corrupt=bool(is_corrupt))
        if self._faults.find("garbage", label, spend=True):
            frame = self._random.randbytes(len(frame))
        if self._faults.find("cut", label, spend=True):
            frame = frame[: len(frame) // 2]
        if self._faults.find("stray", label, spend=True):
            stray = self._random.choice((b"\x00", b"\xff"))
            frame = stray + frame + stray
        return frame

    def _schedule(self, device: EmulatedDevice, frame: bytes) -> None:
        module = device.module
        start = self._free_at + module.options.latency
        if module.protocol == "modbus":
            start += max(3.5 * self._character, _MIN_MODBUS_GAP)
        if late := self._faults.find("late", module.label, spend=True):
            start += late.delay or _LATE_TIMEOUTS * self._table.timeout
        # A module answers in order, so its next reply waits behind a late one.
        is_held_up = late is not None or self._busy_until[device] > start
        start = max(start, self._busy_until[device])
        pieces = self._faults.find("pieces", module.label, spend=True)
        size = max(1, math.ceil(len(frame) / (_PIECES if pieces else 1)))
        gap = pieces.delay if pieces and pieces.delay else _PIECE_GAP
        end = self._send(frame[:size], start)
        for first in range(size, len(frame), size):
            end = self._send(frame[first : first + size], end + gap)
        self._busy_until[device] = end
        if not is_held_up:
            self._free_at = end

    def _intrude(self, now: float) -> None:
        """Let another master read a module. The host hears the request as well as the reply."""
        for device in self.devices:
            fault = self._faults.find("intruder", device.module.label)
            if fault and now >= max(self._intrusion_at[device], self._free_at):
                self._intrusion_at[device] = now + (fault.delay or _INTRUDER_PERIOD)
                self._free_at = self._send(device.poll(), now)
                self._deliver(device.poll(), device.module.protocol, now)
