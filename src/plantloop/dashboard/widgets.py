"""The page's small parts. Each sends the browser only what has changed, and only ever as text."""

from collections.abc import Awaitable, Callable
from typing import Any

from nicegui import ui
from nicegui.element import Element

from plantloop.dashboard import rules
from plantloop.dashboard.rules import Banner

Report = Callable[[Banner], None]


class FrameHeartbeat(Element, component="pulse.js"):
    """Carries the number of each frame to the browser, which answers with the event ``shown``."""

    def __init__(self) -> None:
        super().__init__()
        self.props.update({"frame": 0, "stale-seconds": rules.STALE_SECONDS})

    def send(self, frame: int, fresh_seconds: float | None) -> None:
        """Send a frame whose values turn stale after so long; None if they are marked already."""
        self.props.update({"frame": frame, "fresh-seconds": fresh_seconds})


class StopButton(Element, component="stop.js"):
    """The stop, with what came of it."""

    def __init__(self) -> None:
        super().__init__()
        self.props["unconfirmed"] = rules.unconfirmed_stop(
            "the dashboard does not answer"
        )._asdict()


class BannerLabel(ui.label):
    """Shows a note in its tone, or nothing."""

    def __init__(self, style: str = "", note: Banner | None = None) -> None:
        super().__init__()
        self._note: Banner | None = None
        self.classes(f"note {style}").set_visibility(False)
        self.show(note)

    def show(self, note: Banner | None) -> None:
        if note != self._note:
            self.classes(note and note.tone, remove=self._note and self._note.tone)
            self._note = note
            self.set_text("" if note is None else note.text)
            self.set_visibility(note is not None)


class EntryField:
    """A field for a number. Nothing is sent until Enter or its button is pressed."""

    def __init__(
        self, name: str, order: Callable[[str], Awaitable[Banner]], report: Report
    ) -> None:
        self._order = order
        self._report = report
        with box("entry") as self.element:
            self._field = ui.input().props("dense outlined autocomplete=off maxlength=40")
            self._field.props["aria-label"] = name
            self._field.on("keydown.enter", self._submit, args=[])
            self._field.on("keydown.escape", lambda: self._field.set_value(""), args=[])
            self._button = button("Set", self._submit)

    def show(self, hint: str, enabled: bool) -> None:
        set_prop(self._field, "placeholder", hint)
        self._field.set_enabled(enabled)
        self._button.set_enabled(enabled)

    async def _submit(self) -> None:
        typed = self._field.value or ""
        outcome = await self._order(typed)
        if outcome.tone == "normal" and self._field.value == typed:
            self._field.set_value("")
        self._report(outcome)


def box(style: str, tag: str = "div") -> Element:
    """Return a container."""
    return ui.element(tag).classes(style)


def text(words: str = "", style: str = "") -> ui.label:
    """Return a label."""
    return ui.label(words).classes(style)


def heading(words: str) -> None:
    """Add the title of a group."""
    text(words, "heading").props("role=heading aria-level=2")


def button(words: str, on_click: Callable[[], Any]) -> ui.button:
    """Return a grey button."""
    made = ui.button(words, on_click=on_click, color=None).props("flat no-caps :ripple=false")
    return made.classes("action")


def order_button(words: str, order: Callable[[], Awaitable[Banner]], report: Report) -> ui.button:
    """Return a button that gives an order, and reports what came of it."""

    async def give() -> None:
        report(await order())

    return button(words, give)


def set_prop(element: Element, name: str, value: object) -> None:
    """Set a property without NiceGUI's parsing of property strings."""
    if element.props.get(name) != value:
        element.props[name] = value


def set_class(element: Element, name: str, present: bool) -> None:
    """Give an element a class, or take it away."""
    if (name in element.classes) != present:
        element.classes(toggle=name)
