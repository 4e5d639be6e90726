"""The page's rules for abnormal states, stale values and enabled controls.

The plant decides on every command. These rules keep the page from offering a command that the plant
would refuse, and from acting on a snapshot that is out of date.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

from plantloop.dashboard import formatting
from plantloop.dashboard.snapshot import AlarmStatus, AnalogItem, ControllerStatus, PlantSnapshot

Tone = Literal["normal", "notice", "warning", "alarm"]

POLL_SECONDS = 0.25
FRAME_SECONDS = 0.4
STALE_SECONDS = 1.5
"""The browser counts this down itself. The rest of the promised two seconds is for drawing."""
MAX_FRAME_AGE = 3.0
"""A command from a page whose last frame is older than this was delayed in transit."""
NO_CONTACT = "there is no contact with the plant"

_MISSED_DEADLINE_SECONDS = 10.0
_NOT_WIRED = "BadNotConnected"
_STATE_TONES: dict[str, Tone] = {"tripped": "alarm", "safe": "alarm", "waiting": "notice"}
_ROLE_TONES: dict[str, Tone] = {"lost": "alarm", "halted": "alarm", "manual": "notice"}
_TONES_BY_PRIORITY: tuple[Tone, ...] = ("alarm", "warning", "notice", "normal")


class Banner(NamedTuple):
    """A status message on the operator's page. Its text is clear without its tone's colour."""

    tone: Tone
    text: str


_GOOD = Banner("normal", "good")


def is_stale(read_at: float, now: float) -> bool:
    """Whether a snapshot read at this time is out of date."""
    return now - read_at > STALE_SECONDS


def with_lateness(snapshot: PlantSnapshot, before: PlantSnapshot, now: float) -> PlantSnapshot:
    """Mark the controllers that have just missed a deadline, which their totals do not show."""
    controllers = []
    for new, old in zip(snapshot.controllers, before.controllers, strict=True):
        missed_at = now if new.missed_deadlines > old.missed_deadlines else old.missed_at
        is_late = now - missed_at < _MISSED_DEADLINE_SECONDS
        controllers.append(new._replace(missed_at=missed_at, is_late=is_late))
    return replace(snapshot, controllers=tuple(controllers))


def command_problem(stale: bool, seen_at: float, stopped_at: float, now: float) -> str | None:
    """Return why a command must not be sent, or None. ``seen_at`` is the time of its frame."""
    if stale:
        return NO_CONTACT
    if now - seen_at > MAX_FRAME_AGE:
        return "the command was delayed in transit; send it again"
    # A stop overtakes other commands, and a reset from before it must not undo it.
    return "the command was delayed, and a stop came first" if seen_at < stopped_at else None


def state(snapshot: PlantSnapshot) -> Banner:
    """Return the run's state in a word."""
    if snapshot.paused and snapshot.state in ("running", "waiting"):
        return Banner("notice", "paused")
    if snapshot.state == "finished":
        return Banner("warning" if snapshot.reason else "normal", "finished")
    return Banner(_STATE_TONES.get(snapshot.state, "normal"), snapshot.state)


def role(snapshot: PlantSnapshot, controller: ControllerStatus) -> Banner:
    """Return a controller's role in a word. Until the run starts, absence is no fault."""
    if controller.role == "absent" and snapshot.state not in ("waiting", "finished"):
        return Banner("warning", "absent")
    word = "automatic" if controller.role == "active" else controller.role
    return Banner(_ROLE_TONES.get(controller.role, "normal"), word)


def quality(snapshot: PlantSnapshot, item: AnalogItem) -> Banner:
    """Return a value's quality."""
    value, fault = snapshot.reading(item)
    if fault == _NOT_WIRED:
        return Banner("normal", "not wired")
    if fault:
        return Banner("alarm", f"Bad: {formatting.fault_text(fault)}")
    if not item.low <= value <= item.high:
        return Banner("warning", "above range" if value > item.high else "below range")
    return _GOOD


def command_of(snapshot: PlantSnapshot, item: AnalogItem) -> Banner:
    """Return the status of an actuator or a set point: its fault, or its source of values."""
    if (found := quality(snapshot, item)) != _GOOD:
        return found
    if item.kind == "actuator" and snapshot.on_hardware and snapshot.outputs == "unconfirmed":
        return Banner("alarm", "NOT confirmed")
    if item.kind == "actuator" and snapshot.state == "tripped":
        return Banner("alarm", "going safe" if snapshot.outputs == "pending" else "safe value")
    if snapshot.is_interlocked(item):
        return Banner("warning", "interlocked")
    owner = snapshot.owner(item)
    if owner is None:
        return Banner("normal", "no controller")
    if owner.role in ("lost", "halted"):
        return Banner("alarm", "safe value" if item.kind == "actuator" else "held")
    if owner.role == "manual":
        return Banner("notice", "manual")
    return Banner("normal", f"by {owner.name}")


def ranked_alarms(snapshot: PlantSnapshot) -> list[AlarmStatus]:
    """Return all alarms: high before low, and of each the unacknowledged first.

    Being active does not count, so that a chattering alarm stays in its place.
    """
    return sorted(snapshot.alarms, key=lambda alarm: (alarm.priority != "high", alarm.acknowledged))


def alarm_state(alarm: AlarmStatus) -> str:
    """Return an alarm's state of ISA-18.2 in words."""
    if alarm.acknowledged:
        return "active, acknowledged" if alarm.active else "normal"
    return "active, unacknowledged" if alarm.active else "returned to normal, unacknowledged"


def alarm_count(snapshot: PlantSnapshot) -> str:
    """Count the alarms that are listed, and those of them that are unacknowledged."""
    listed = sum(alarm.is_listed for alarm in snapshot.alarms)
    waiting = sum(not alarm.acknowledged for alarm in snapshot.alarms)
    alarms = "1 alarm" if listed == 1 else f"{listed} alarms"
    return f"{alarms}, {waiting} unacknowledged" if waiting else f"{alarms}, acknowledged"


def step_index(snapshot: PlantSnapshot) -> int:
    """Return the present step's place: -1 before the first, and one past the last after it."""
    steps = snapshot.layout.steps
    if snapshot.step in steps:
        return steps.index(snapshot.step)
    ends = (event.batch for event in snapshot.events if event.kind == "sequence_finished")
    return len(steps) if snapshot.batch in ends else -1


def title(snapshot: PlantSnapshot, stale: bool) -> str:
    """Return the title of the browser's tab. A narrow tab shows its start, so that is urgent."""
    parts = ["STALE"] if stale and snapshot.state not in ("", "finished") else []
    if snapshot.state == "tripped":
        parts.append("■ TRIPPED")
    if listed := [alarm for alarm in snapshot.alarms if alarm.is_listed]:
        waiting = [alarm for alarm in listed if not alarm.acknowledged]
        counted = waiting or listed
        symbol = "■" if any(alarm.priority == "high" for alarm in counted) else "▲"
        words = "UNACKNOWLEDGED ALARM" if waiting else "active alarm"
        plural = "" if len(counted) == 1 else "S" if waiting else "s"
        parts.append(f"{symbol} {len(counted)} {words}{plural}")
    return " · ".join(filter(None, (*parts, snapshot.scenario, "plantloop")))


def _is_only_interlocked(snapshot: PlantSnapshot) -> bool:
    """Whether the snapshot's reason is an interlock's, which the plant gives if it has no other."""
    has_loss = any(each.role in ("lost", "halted") for each in snapshot.controllers)
    return snapshot.state == "running" and bool(snapshot.interlocked) and not has_loss


def abnormal(snapshot: PlantSnapshot) -> list[Banner]:
    """Return a banner for each abnormal condition, highest priority first."""
    if snapshot.state == "finished":
        ending = ": ".join(filter(None, ("The run has finished", snapshot.reason)))
        return [Banner(state(snapshot).tone, ending)]
    banners = []
    if snapshot.outputs == "unconfirmed":
        banners.append(Banner("alarm", f"Outputs NOT confirmed: {snapshot.outputs_reason}"))
    elif snapshot.outputs == "pending" and snapshot.state == "tripped":
        banners.append(Banner("warning", "The safe values are not yet confirmed"))
    if snapshot.state == "tripped":
        # While the outputs are unconfirmed, the banner above gives the reason.
        is_explained = snapshot.outputs == "unconfirmed"
        banners.append(
            Banner("alarm", "Tripped" if is_explained else f"Tripped: {snapshot.reason}")
        )
    elif snapshot.state == "safe":
        banners.append(Banner("alarm", f"At safe values: {snapshot.reason}"))
    elif snapshot.reason:
        tone: Tone = "notice" if snapshot.state == "waiting" else "alarm"
        tone = "warning" if _is_only_interlocked(snapshot) else tone
        banners.append(Banner(tone, snapshot.reason[0].upper() + snapshot.reason[1:]))
    if snapshot.interlocked and not _is_only_interlocked(snapshot):
        banners.append(Banner("warning", f"Interlocked: {', '.join(snapshot.interlocked)}"))
    for item in snapshot.layout.of_kind("measurement"):
        if (found := quality(snapshot, item)).tone != "normal":
            banners.append(Banner(found.tone, f"{item.tag} is {found.text}"))
    for controller in snapshot.controllers:
        if controller.role == "manual":
            banners.append(Banner("notice", f"Controller '{controller.name}' is in manual"))
        elif role(snapshot, controller).tone == "warning":
            banners.append(Banner("warning", f"Controller '{controller.name}' is not connected"))
        elif controller.role == "active" and controller.is_late:
            banners.append(Banner("warning", f"Controller '{controller.name}' missed a deadline"))
    if snapshot.swap == "busy":
        banners.append(Banner("notice", "A swap is under way"))
    elif snapshot.swap:
        banners.append(Banner("warning", f"Last swap: {snapshot.swap}"))
    if snapshot.record:
        banners.append(Banner("alarm", f"Record: {snapshot.record}"))
    if snapshot.paused:
        banners.append(Banner("notice", "The clock is paused"))
    return sorted(banners, key=lambda banner: _TONES_BY_PRIORITY.index(banner.tone))


def headlines(
    snapshot: PlantSnapshot, stale: bool, problem: str | None, limit: int
) -> list[Banner]:
    """Return up to ``limit`` banners for the top of the page. A stale page shows only that."""
    if stale and snapshot.state != "finished":
        why = problem or "the plant server does not answer"
        if not snapshot.state:
            return [Banner("warning", f"No plant yet: {why}")]
        text = f"STALE: {why}. Values are old, and the plant may still be running."
        return [Banner("alarm", text)]
    banners = abnormal(snapshot)
    if not banners and not any(alarm.is_listed for alarm in snapshot.alarms):
        banners.append(Banner("normal", "Nothing abnormal"))
    if stale and problem:
        banners.append(Banner("normal", f"Waiting for the next run: {problem}"))
    if len(banners) > limit:
        rest = banners[limit - 1 :]
        banners[limit - 1 :] = [Banner(rest[0].tone, f"and {len(rest)} more")]
    return banners


def entry_problem(snapshot: PlantSnapshot, item: AnalogItem) -> str | None:
    """Return why no value can be entered for an item, short enough for its field."""
    if snapshot.state == "finished":
        return "run finished"
    if snapshot.reading(item).fault == _NOT_WIRED:
        return "not wired"
    if item.kind == "actuator" and snapshot.state == "tripped":
        return "reset first"
    if item.kind == "actuator" and snapshot.on_hardware and snapshot.state == "waiting":
        return "not begun"
    if snapshot.is_interlocked(item):
        return "interlocked"
    owner = snapshot.owner(item)
    # Only the plant knows whether an absent controller is the owner or a standby.
    if owner is not None and owner.role not in ("manual", "absent"):
        return "only in manual"
    return None


def switch_for(snapshot: PlantSnapshot, controller: ControllerStatus) -> str | None:
    """Return the label of the one command that is offered for a controller, if any."""
    if snapshot.state == "finished":
        return None
    return {"manual": "Automatic", "standby": "Take over"}.get(controller.role, "Manual")


def may_reset(snapshot: PlantSnapshot) -> bool:
    """Whether a reset could change anything."""
    if snapshot.state == "finished" or _is_only_interlocked(snapshot):
        return False
    return snapshot.state == "tripped" or (snapshot.on_hardware and bool(snapshot.reason))


def has_own_clock(snapshot: PlantSnapshot) -> bool:
    """Whether the clock can be paused and its speed changed."""
    return not snapshot.on_hardware and snapshot.speed > 0 and snapshot.state != "finished"


def swap_target(snapshot: PlantSnapshot) -> str:
    """Return the source that the plant could be swapped to now, or ""."""
    if snapshot.state == "finished" or snapshot.swap == "busy":
        return ""
    return next((source for source in snapshot.sources if source != snapshot.source), "")


def after_stop(snapshot: PlantSnapshot) -> Banner:
    """Return the result of a stop that the plant has accepted, from a snapshot read afterwards."""
    if snapshot.state != "tripped":
        return unconfirmed_stop(f"the plant accepted it, but is now {snapshot.state}")
    if snapshot.outputs == "confirmed":
        fault = f" The hardware has a fault: {snapshot.alarm}." if snapshot.alarm else ""
        text = f"Stopped: every actuator is at its safe value until a reset.{fault}"
        return Banner("normal", text)
    if snapshot.outputs == "unconfirmed":
        return Banner(
            "alarm",
            "The plant has tripped, but the safe values may NOT have reached the hardware: "
            f"{snapshot.outputs_reason}. Check the hardware now.",
        )
    return Banner("warning", "Tripped: the safe values are sent, but NOT yet confirmed.")


def unconfirmed_stop(why: str) -> Banner:
    """Return the alarm for a stop that cannot be relied on."""
    return Banner("alarm", f"STOP NOT CONFIRMED: {why}. On hardware, use its emergency stop.")
