"""One open page. It is sent a frame only when it has shown the last, so nothing piles up."""

import math
from datetime import datetime
from typing import Protocol

from nicegui import ui
from nicegui.events import GenericEventArguments

from plantloop.core.logs import Log
from plantloop.dashboard import formatting, panels, rules
from plantloop.dashboard.cards import TagCard, build_cards
from plantloop.dashboard.charts import TimeWindow
from plantloop.dashboard.commands import CommandSender, WebUser
from plantloop.dashboard.link import PlantLink, now
from plantloop.dashboard.rules import Banner
from plantloop.dashboard.snapshot import PlantLayout, PlantSnapshot
from plantloop.dashboard.widgets import (
    BannerLabel,
    FrameHeartbeat,
    StopButton,
    box,
    order_button,
    set_class,
    set_prop,
    text,
)

_SPANS = {"2 min": 120.0, "10 min": 600.0, "1 h": 3600.0, "8 h": 28800.0, "All": math.inf}
_CHART_SECONDS = 1.0
_RESEND_SECONDS = 5.0
_MAX_NOTES = 4
_CUT_OFF = "STALE: no contact with the dashboard. Values are old, and nothing here can be operated."
_CLOSED = "STALE: the run has finished, and the dashboard has closed."


class _Part(Protocol):
    def show(self, picture: PlantSnapshot, usable: bool) -> None: ...


class _Header:
    """What is always in view: where the run is, what is abnormal, the reset and the stop."""

    def __init__(self, orders: CommandSender, visitor: WebUser) -> None:
        self._orders = orders
        self._notes: list[Banner] = []
        with box("top", "header"):
            with box("bar"):
                self._scenario = text("plantloop", "scenario").props("role=heading aria-level=1")
                self._state = BannerLabel("state when-live")
                text("stale", "note state warning when-stale")
                with box("facts"):
                    self._facts = {
                        name: _fact(name) for name in ("Source", "Batch", "Time", "Speed")
                    }
                self._reset = order_button("Reset", orders.reset, self.report)
                self._stop = StopButton()
            with box("notes").props("role=status"):
                text(_CUT_OFF, "note alarm when-cut-off lost")
                text(_CLOSED, "note notice when-cut-off closed")
                self._list = box("list unless-cut-off")
        with box("bottom", "footer"):
            self._reply = BannerLabel("reply").props("role=status")
            self._who = text(style="caption who")
            if visitor.name:
                with (
                    ui.element("form").props("method=post action=/_logout"),
                    box("action", "button"),
                ):
                    text(f"Log out {visitor.name}")

    def report(self, outcome: Banner) -> None:
        self._reply.show(outcome._replace(text=f"{datetime.now():%H:%M:%S}  {outcome.text}"))

    def show(self, link: PlantLink, usable: bool) -> None:
        picture = link.picture
        if picture.state:
            self._scenario.set_text(picture.scenario)
            self._state.show(rules.state(picture))
            self._facts["Source"].set_text(formatting.source_text(picture.source))
            self._facts["Batch"].set_text(str(picture.batch))
            self._facts["Time"].set_text(formatting.clock_text(picture.time))
            speed = f"{picture.speed:.4g}\N{MULTIPLICATION SIGN}" if picture.speed else "lockstep"
            self._facts["Speed"].set_text(speed)
        self._reset.set_enabled(usable and rules.may_reset(picture))
        set_prop(self._stop, "tripped", picture.state == "tripped")
        view_only = self._orders.view_only_reason
        set_prop(self._stop, "banned", view_only is not None)
        self._who.set_text("" if view_only is None else f"View only: {view_only}")
        notes = rules.headlines(picture, link.is_stale, link.problem, _MAX_NOTES)
        if notes != self._notes:
            self._notes = notes
            with self._list.clear():
                for note in notes:
                    BannerLabel("", note)


class OperatorPage:
    """Builds itself from the link's layout, and anew when another plant answers."""

    def __init__(self, link: PlantLink, visitor: WebUser, log: Log) -> None:
        self._link = link
        self._orders = CommandSender(link, visitor, log)
        self._layout: tuple[PlantLayout, str] | None = None
        self._cards: list[TagCard] = []
        self._parts: list[_Part] = []
        self._span = "All"
        self._drawn: object = None
        self._drawn_at = -math.inf
        self._frame = 0
        self._sent_at = now()
        self._awaited = False
        with box("page") as self._root:
            self._header = _Header(self._orders, visitor)
            self._body = box("body", "main")
        self._pulse = FrameHeartbeat().on("shown", self._on_shown)
        self._show()
        ui.timer(rules.FRAME_SECONDS, self._next_frame)

    def _on_shown(self, event: GenericEventArguments) -> None:
        if event.args == self._frame:
            self._awaited, self._orders.seen_at = False, self._sent_at

    def _next_frame(self) -> None:
        if self._awaited and now() - self._sent_at < _RESEND_SECONDS:
            return
        # Should this raise, no frame is sent, and the browser marks the page stale.
        self._show(with_charts=not self._awaited)
        self._frame += 1
        self._sent_at, self._awaited = now(), True
        left = self._link.read_at + rules.STALE_SECONDS - now()
        is_live = not self._link.is_stale and self._link.picture.state != "finished"
        self._pulse.send(self._frame, left if is_live else None)

    def _show(self, with_charts: bool = True) -> None:
        link, picture = self._link, self._link.picture
        if (picture.layout, picture.scenario) != self._layout:
            self._layout = picture.layout, picture.scenario
            self._build(picture)
        usable = not link.is_stale and self._orders.view_only_reason is None
        set_class(self._root, "stale", link.is_stale and picture.state != "finished")
        set_class(self._root, "ended", picture.state == "finished")
        self._header.show(link, usable)
        for part in self._parts:
            part.show(picture, usable)
        state = link.trends, link.trends.version, self._span, picture.batch
        if with_charts and state != self._drawn and now() - self._drawn_at >= _CHART_SECONDS:
            self._drawn, self._drawn_at = state, now()
            window = TimeWindow.of(link.trends, picture.batch, _SPANS[self._span])
            for card in self._cards:
                card.draw(window)

    def _build(self, picture: PlantSnapshot) -> None:
        self._body.clear()
        self._cards, self._parts, self._drawn = [], [], None
        if not picture.state:
            return
        ui.page_title(f"{picture.scenario} · plantloop")
        orders, report = self._orders, self._header.report
        with self._body:
            with box("trends"):
                spans = ui.toggle(list(_SPANS), value=self._span).classes("spans")
                spans.props('flat dense no-caps toggle-color="" aria-label="Span of the trends"')
                spans.on_value_change(lambda event: self._redraw(event.value))
                self._cards = build_cards(self._link, orders, report, self._redraw)
            with box("side", "aside"):
                self._parts = [
                    *self._cards,
                    panels.ControllersPanel(picture.layout, orders, report),
                    panels.ClockAndSourcePanel(orders, report),
                    panels.DisturbancesPanel(picture.layout, orders, report),
                    panels.EventsPanel(),
                ]

    def _redraw(self, span: str | None = None) -> None:
        self._span = span if span in _SPANS else self._span
        self._drawn, self._drawn_at = None, -math.inf


def _fact(name: str) -> ui.label:
    with box("fact"):
        text(name, "caption")
        return text(formatting.NO_VALUE, "value").props(f"data-fact={name}")
