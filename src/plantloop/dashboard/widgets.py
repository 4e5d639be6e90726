"""The page's small parts. Each sends the browser only what has changed, and only ever as text."""

from collections.abc import Awaitable, Callable
from typing import Any

from nicegui import ui
from nicegui.element import Element

from plantloop.dashboard import rules
from plantloop.dashboard.rules import Banner

Report = Callable[[Banner], None]


class FrameHeartbeat(Element, component="heartbeat.js"):
    """Carries the number of each frame to the browser, which answers with the event ``shown``."""

    def __init__(self) -> None:
        super().__init__()
        self.props.update({"frame": 0, "stale-seconds": rules.STALE_SECONDS})

    def send(self, frame: int, fresh_seconds: float | None, title: str) -> None:
        """Send a frame whose values turn stale after so long; None if they are marked already."""
        self.props.update({"frame": frame, "fresh-seconds": fresh_seconds, "title": title})


class StopButton(Element, component="stop.js"):
    """The STOP button, which also shows the result."""

    def __init__(self) -> None:
        super().__init__()
        no_answer = rules.unconfirmed_stop("the dashboard does not answer")
        self.props["unconfirmed"] = no_answer._asdict()


class BannerLabel(ui.label):
    """A label that shows a banner in its tone, or nothing."""

    def __init__(self, style: str = "", banner: Banner | None = None) -> None:
        super().__init__()
        self._banner: Banner | None = None
        self.classes(f"banner {style}").set_visibility(False)
        self.show(banner)

    def show(self, banner: Banner | None) -> None:
        if banner != self._banner:
            self.classes(banner and banner.tone, remove=self._banner and self._banner.tone)
            self._banner = banner
            self.set_text("" if banner is None else banner.text)
            self.set_visibility(banner is not None)


class EntryField:
    """A field for a number or a note. Nothing is sent until Enter or its button is pressed."""

    def __init__(
        self,
        name: str,
        send: Callable[[str], Awaitable[Banner]],
        report: Report,
        words: str = "Set",
        max_length: int = 40,
    ) -> None:
        self._send = send
        self._report = report
        with box("entry"):
            self._field = ui.input().props(
                f"dense outlined autocomplete=off maxlength={max_length}"
            )
            self._field.props["aria-label"] = name
            self._field.on("keydown.enter", self._submit, args=[])
            self._field.on("keydown.escape", lambda: self._field.set_value(""), args=[])
            self._button = button(words, self._submit)

    def show(self, hint: str, enabled: bool) -> None:
        set_prop(self._field, "placeholder", hint)
        self._field.set_enabled(enabled)
        self._button.set_enabled(enabled)

    async def _submit(self) -> None:
        typed = self._field.value or ""
        outcome = await self._send(typed)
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


def command_button(words: str, send: Callable[[], Awaitable[Banner]], report: Report) -> ui.button:
    """Return a button that sends a command, and reports its result."""

    async def on_click() -> None:
        report(await send())

    return button(words, on_click)


def scroll_to(row: Element) -> None:
    """Scroll a list to one of its rows, once that is drawn. The page itself stays where it is."""
    row.client.run_javascript(
        f"setTimeout(() => {{ const row = getHtmlElement({row.id});"
        " row?.parentElement.scrollTo(0, row.offsetTop - row.offsetHeight / 2); }, 100)"
    )


def set_prop(element: Element, name: str, value: object) -> None:
    """Set a property without NiceGUI's parsing of property strings."""
    if element.props.get(name) != value:
        element.props[name] = value


def set_class(element: Element, name: str, present: bool) -> None:
    """Give an element a class, or take it away."""
    if (name in element.classes) != present:
        element.classes(toggle=name)
