"""What is abnormal, what is stale, and what a control may do.

The plant has the last word on every order. These rules keep the page from offering what it
would refuse, and from acting on a picture that is no longer true.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

from plantloop.dashboard import formatting
from plantloop.dashboard.snapshot import AnalogItem, ControllerStatus, PlantSnapshot

Tone = Literal["normal", "notice", "warning", "alarm"]

POLL_SECONDS = 0.25
FRAME_SECONDS = 0.4
STALE_SECONDS = 1.5
"""The browser counts this down itself. The rest of the promised two seconds is for drawing."""
LATE_ORDER_SECONDS = 3.0
"""An order from a page whose last frame is older than this has been stuck on the way."""

_LATELY = 10.0
_NOT_WIRED = "BadNotConnected"
_STATE_TONES: dict[str, Tone] = {"tripped": "alarm", "safe": "alarm", "waiting": "notice"}
_ROLE_TONES: dict[str, Tone] = {"lost": "alarm", "halted": "alarm", "manual": "notice"}
_ORDER: tuple[Tone, ...] = ("alarm", "warning", "notice", "normal")


class Banner(NamedTuple):
    """Words for the operator. The tone picks a colour and a symbol; the words alone suffice."""

    tone: Tone
    text: str


_GOOD = Banner("normal", "good")


def is_stale(read_at: float, now: float) -> bool:
    """Whether a picture read at this time can no longer pass for the present."""
    return now - read_at > STALE_SECONDS


def with_lateness(picture: PlantSnapshot, before: PlantSnapshot, now: float) -> PlantSnapshot:
    """Mark the controllers that have lately missed a deadline. A total alone cannot tell."""
    controllers = []
    for new, old in zip(picture.controllers, before.controllers, strict=True):
        missed_at = now if new.missed_deadlines > old.missed_deadlines else old.missed_at
        controllers.append(new._replace(missed_at=missed_at, is_late=now - missed_at < _LATELY))
    return replace(picture, controllers=tuple(controllers))


def order_problem(stale: bool, seen_at: float, stopped_at: float, now: float) -> str | None:
    """Return why an order must not be sent. ``seen_at`` is the time of its page's frame."""
    if stale:
        return "there is no contact with the plant"
    if now - seen_at > LATE_ORDER_SECONDS:
        return "the order was held up on its way; give it again"
    # A stop overtakes other orders, and a reset from before it must not undo it.
    return "the order was held up, and a stop came first" if seen_at < stopped_at else None


def state(picture: PlantSnapshot) -> Banner:
    """Return the run's state in a word."""
    if picture.paused and picture.state in ("running", "waiting"):
        return Banner("notice", "paused")
    if picture.state == "finished":
        return Banner("warning" if picture.reason else "normal", "finished")
    return Banner(_STATE_TONES.get(picture.state, "normal"), picture.state)


def role(picture: PlantSnapshot, controller: ControllerStatus) -> Banner:
    """Return a controller's role in a word. Until the run starts, absence is no fault."""
    if controller.role == "absent" and picture.state not in ("waiting", "finished"):
        return Banner("warning", "absent")
    word = "automatic" if controller.role == "active" else controller.role
    return Banner(_ROLE_TONES.get(controller.role, "normal"), word)


def quality(picture: PlantSnapshot, item: AnalogItem) -> Banner:
    """Return whether a value can be believed."""
    value, fault = picture.reading(item)
    if fault == _NOT_WIRED:
        return Banner("normal", "not wired")
    if fault:
        return Banner("alarm", f"Bad: {formatting.fault_text(fault)}")
    if not item.low <= value <= item.high:
        return Banner("warning", "above range" if value > item.high else "below range")
    return _GOOD


def command_of(picture: PlantSnapshot, item: AnalogItem) -> Banner:
    """Return who sets an actuator or a set point."""
    if (found := quality(picture, item)) != _GOOD:
        return found
    if item.kind == "actuator" and picture.on_hardware and picture.outputs == "unconfirmed":
        return Banner("alarm", "NOT confirmed")
    if item.kind == "actuator" and picture.state == "tripped":
        return Banner("alarm", "going safe" if picture.outputs == "pending" else "safe value")
    owner = picture.owner(item)
    if owner is None:
        return Banner("normal", "no controller")
    if owner.role in ("lost", "halted"):
        return Banner("alarm", "safe value" if item.kind == "actuator" else "held")
    if owner.role == "manual":
        return Banner("notice", "manual")
    return Banner("normal", f"by {owner.name}")


def abnormal(picture: PlantSnapshot) -> list[Banner]:
    """Return everything that deserves attention, the gravest first."""
    if picture.state == "finished":
        ending = ": ".join(filter(None, ("The run has finished", picture.reason)))
        return [Banner(state(picture).tone, ending)]
    notes = []
    if picture.outputs == "unconfirmed":
        notes.append(Banner("alarm", f"Outputs NOT confirmed: {picture.outputs_reason}"))
    elif picture.outputs == "pending" and picture.state == "tripped":
        notes.append(Banner("warning", "The safe values are not yet confirmed"))
    if picture.state == "tripped":
        # While outputs are in doubt, the reason is that of the note above.
        is_told = picture.outputs == "unconfirmed"
        notes.append(Banner("alarm", "Tripped" if is_told else f"Tripped: {picture.reason}"))
    elif picture.state == "safe":
        notes.append(Banner("alarm", f"At safe values: {picture.reason}"))
    elif picture.reason:
        tone: Tone = "notice" if picture.state == "waiting" else "alarm"
        notes.append(Banner(tone, picture.reason[0].upper() + picture.reason[1:]))
    for item in picture.layout.of_kind("measurement"):
        if (found := quality(picture, item)).tone != "normal":
            notes.append(Banner(found.tone, f"{item.tag} is {found.text}"))
    for controller in picture.controllers:
        if controller.role == "manual":
            notes.append(Banner("notice", f"Controller '{controller.name}' is in manual"))
        elif role(picture, controller).tone == "warning":
            notes.append(Banner("warning", f"Controller '{controller.name}' is not connected"))
        elif controller.role == "active" and controller.is_late:
            notes.append(Banner("warning", f"Controller '{controller.name}' missed a deadline"))
    if picture.swap == "busy":
        notes.append(Banner("notice", "A swap is under way"))
    elif picture.swap:
        notes.append(Banner("warning", f"Last swap: {picture.swap}"))
    if picture.record:
        notes.append(Banner("alarm", f"Record: {picture.record}"))
    if picture.paused:
        notes.append(Banner("notice", "The clock is paused"))
    return sorted(notes, key=lambda note: _ORDER.index(note.tone))


def headlines(picture: PlantSnapshot, stale: bool, problem: str, most: int) -> list[Banner]:
    """Return the notes at the top of the page. Of a plant out of sight, nothing else is known."""
    if stale and picture.state != "finished":
        why = problem or "the plant server does not answer"
        if not picture.state:
            return [Banner("warning", f"No plant yet: {why}")]
        return [
            Banner("alarm", f"STALE: {why}. Values are old, and the plant may still be running.")
        ]
    notes = abnormal(picture) or [Banner("normal", "Nothing abnormal")]
    if stale and problem:
        notes.append(Banner("normal", f"Waiting for the next run: {problem}"))
    if len(notes) > most:
        notes[most - 1 :] = [Banner(notes[most - 1].tone, f"and {len(notes) - most + 1} more")]
    return notes


def entry_problem(picture: PlantSnapshot, item: AnalogItem) -> str | None:
    """Return why no value can be entered for an item, short enough for its field."""
    if picture.state == "finished":
        return "run finished"
    if picture.reading(item).fault == _NOT_WIRED:
        return "not wired"
    if item.kind == "actuator" and picture.state == "tripped":
        return "reset first"
    if item.kind == "actuator" and picture.on_hardware and picture.state == "waiting":
        return "not begun"
    owner = picture.owner(item)
    # Whether an absent controller is the owner or a standby, only the plant can tell.
    if owner is not None and owner.role not in ("manual", "absent"):
        return "only in manual"
    return None


def switch_for(picture: PlantSnapshot, controller: ControllerStatus) -> str | None:
    """Return the one order that a controller's button gives, if any."""
    if picture.state == "finished":
        return None
    return {"manual": "Automatic", "standby": "Take over"}.get(controller.role, "Manual")


def may_reset(picture: PlantSnapshot) -> bool:
    """Whether a reset could change anything."""
    if picture.state == "finished":
        return False
    return picture.state == "tripped" or (picture.on_hardware and bool(picture.reason))


def has_own_clock(picture: PlantSnapshot) -> bool:
    """Whether the clock can be paused and its speed changed."""
    return not picture.on_hardware and picture.speed > 0 and picture.state != "finished"


def swap_target(picture: PlantSnapshot) -> str:
    """Return the source that the plant could be swapped to now, or ""."""
    if picture.state == "finished" or picture.swap == "busy":
        return ""
    return next((source for source in picture.sources if source != picture.source), "")


def after_stop(picture: PlantSnapshot) -> Banner:
    """Judge a stop that the plant has accepted, by a picture read afterwards."""
    if picture.state != "tripped":
        return unconfirmed_stop(f"the plant accepted it, but is now {picture.state}")
    if picture.outputs == "confirmed":
        fault = f" The hardware has a fault: {picture.alarm}." if picture.alarm else ""
        return Banner(
            "normal", f"Stopped: every actuator is at its safe value until a reset.{fault}"
        )
    if picture.outputs == "unconfirmed":
        return Banner(
            "alarm",
            "The plant has tripped, but the safe values may NOT have reached the hardware: "
            f"{picture.outputs_reason}. Check the hardware now.",
        )
    return Banner("warning", "Tripped: the safe values are sent, but NOT yet confirmed.")


def unconfirmed_stop(why: str) -> Banner:
    """Say that a stop cannot be relied on."""
    return Banner("alarm", f"STOP NOT CONFIRMED: {why}. On hardware, use its emergency stop.")
