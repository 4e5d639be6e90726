"""One open page. It is sent a frame only when it has shown the last, so nothing piles up."""

import math
from datetime import datetime
from typing import Protocol

from nicegui import ui
from nicegui.events import GenericEventArguments

from plantloop.core.logs import Log
from plantloop.dashboard import formatting, panels, rules, widgets
from plantloop.dashboard.alarm_summary import AlarmSummary
from plantloop.dashboard.cards import TagCard, build_cards
from plantloop.dashboard.charts import TimeWindow
from plantloop.dashboard.commands import CommandSender, WebUser
from plantloop.dashboard.link import PlantLink, now
from plantloop.dashboard.rules import Banner
from plantloop.dashboard.snapshot import PlantLayout, PlantSnapshot
from plantloop.dashboard.widgets import BannerLabel, box, command_button, set_class, set_prop, text

_SPANS = {"2 min": 120.0, "10 min": 600.0, "1 h": 3600.0, "8 h": 28800.0, "All": math.inf}
_FACTS = ("Source", "Batch", "Time", "Speed")
_CHART_SECONDS = 1.0
_RESEND_SECONDS = 5.0
_MAX_BANNERS = 4
_CUT_OFF = "STALE: no contact with the dashboard. Values are old, and nothing here can be operated."
_CLOSED = "STALE: the run has finished, and the dashboard has closed."


class _PagePart(Protocol):
    def show(self, snapshot: PlantSnapshot, usable: bool) -> None: ...


class _PageHeader:
    """The parts that are always in view: the run's state, banners, alarms, Reset and STOP."""

    def __init__(self, sender: CommandSender, user: WebUser) -> None:
        self._sender = sender
        self._banners: list[Banner] = []
        with box("top", "header"):
            with box("bar"):
                self._scenario = text("plantloop", "scenario").props("role=heading aria-level=1")
                self._state = BannerLabel("state when-live")
                text("stale", "banner state warning when-stale")
                with box("facts"):
                    self._facts = {name: _fact(name) for name in _FACTS}
                self._reset = command_button("Reset", sender.reset, self.report)
                self._stop = widgets.StopButton()
            with box("banners").props("role=status"):
                text(_CUT_OFF, "banner alarm when-cut-off lost")
                text(_CLOSED, "banner notice when-cut-off closed")
                self._list = box("list unless-cut-off")
            self.alarms = box("alarm-place")
        with box("bottom", "footer"):
            self._reply = BannerLabel("reply").props("role=status")
            self._who = text(style="caption who")
            if user.name:
                form = ui.element("form").props("method=post action=/_logout")
                with form, box("action", "button"):
                    text(f"Log out {user.name}")

    def report(self, outcome: Banner) -> None:
        self._reply.show(outcome._replace(text=f"{datetime.now():%H:%M:%S}  {outcome.text}"))

    def show(self, link: PlantLink, usable: bool) -> None:
        snapshot = link.snapshot
        if snapshot.state:
            self._scenario.set_text(snapshot.scenario)
            self._state.show(rules.state(snapshot))
            self._facts["Source"].set_text(formatting.source_text(snapshot.source))
            self._facts["Batch"].set_text(str(snapshot.batch))
            self._facts["Time"].set_text(formatting.clock_text(snapshot.time))
            speed = f"{snapshot.speed:.4g}\N{MULTIPLICATION SIGN}" if snapshot.speed else "lockstep"
            self._facts["Speed"].set_text(speed)
        self._reset.set_enabled(usable and rules.may_reset(snapshot))
        set_prop(self._stop, "tripped", snapshot.state == "tripped")
        view_only = self._sender.view_only_reason
        set_prop(self._stop, "view-only", view_only is not None)
        self._who.set_text("" if view_only is None else f"View only: {view_only}")
        banners = rules.headlines(snapshot, link.is_stale, link.problem, _MAX_BANNERS)
        if banners != self._banners:
            self._banners = banners
            with self._list.clear():
                for banner in banners:
                    BannerLabel("", banner)


class OperatorPage:
    """The operator's page. It is built from the plant's layout, and rebuilt for another plant."""

    def __init__(self, link: PlantLink, user: WebUser, log: Log) -> None:
        self._link = link
        self._sender = CommandSender(link, user, log)
        self._layout: tuple[PlantLayout, str] | None = None
        self._cards: list[TagCard] = []
        self._parts: list[_PagePart] = []
        self._span = "All"
        self._drawn: object = None
        self._drawn_at = -math.inf
        self._frame = 0
        self._sent_at = now()
        self._awaiting_ack = False
        with box("page") as self._root:
            self._header = _PageHeader(self._sender, user)
            self._body = box("body", "main")
        self._heartbeat = widgets.FrameHeartbeat().on("shown", self._on_shown)
        self._show()
        ui.timer(rules.FRAME_SECONDS, self._next_frame)

    def _on_shown(self, event: GenericEventArguments) -> None:
        if event.args == self._frame:
            self._awaiting_ack = False
            self._sender.seen_at = self._sent_at

    def _next_frame(self) -> None:
        if self._awaiting_ack and now() - self._sent_at < _RESEND_SECONDS:
            return
        # Should this raise, no frame is sent, and the browser marks the page stale.
        self._show(with_charts=not self._awaiting_ack)
        self._frame += 1
        self._sent_at = now()
        self._awaiting_ack = True
        left = self._link.read_at + rules.STALE_SECONDS - now()
        is_live = not self._link.is_stale and self._link.snapshot.state != "finished"
        title = rules.title(self._link.snapshot, self._link.is_stale)
        self._heartbeat.send(self._frame, left if is_live else None, title)

    def _show(self, with_charts: bool = True) -> None:
        link = self._link
        snapshot = link.snapshot
        if (snapshot.layout, snapshot.scenario) != self._layout:
            self._layout = snapshot.layout, snapshot.scenario
            self._build(snapshot)
        usable = not link.is_stale and self._sender.view_only_reason is None
        set_class(self._root, "stale", link.is_stale and snapshot.state != "finished")
        set_class(self._root, "ended", snapshot.state == "finished")
        self._header.show(link, usable)
        for part in self._parts:
            part.show(snapshot, usable)
        state = link.trends, link.trends.version, self._span, snapshot.batch
        if with_charts and state != self._drawn and now() - self._drawn_at >= _CHART_SECONDS:
            self._drawn = state
            self._drawn_at = now()
            window = TimeWindow.of(link.trends, snapshot.batch, _SPANS[self._span])
            for card in self._cards:
                card.draw(window)

    def _build(self, snapshot: PlantSnapshot) -> None:
        self._body.clear()
        self._header.alarms.clear()
        self._cards = []
        self._parts = []
        self._drawn = None
        if not snapshot.state:
            return
        sender = self._sender
        report = self._header.report
        with self._header.alarms:
            alarms = AlarmSummary(snapshot.layout, sender, report)
        with self._body:
            with box("trends"):
                spans = ui.toggle(list(_SPANS), value=self._span).classes("spans")
                spans.props('flat dense no-caps toggle-color="" aria-label="Span of the trends"')
                spans.on_value_change(lambda event: self._redraw(event.value))
                self._cards = build_cards(self._link, sender, report, self._redraw)
            with box("side", "aside"):
                self._parts = [
                    alarms,
                    *self._cards,
                    panels.SequencePanel(snapshot.layout),
                    panels.ControllersPanel(snapshot.layout, sender, report),
                    panels.ClockAndSourcePanel(sender, report),
                    panels.DisturbancesPanel(snapshot.layout, sender, report),
                    panels.NotePanel(snapshot.layout, sender, report),
                    panels.EventsPanel(),
                ]

    def _redraw(self, span: str | None = None) -> None:
        self._span = span if span in _SPANS else self._span
        self._drawn = None
        self._drawn_at = -math.inf


def _fact(name: str) -> ui.label:
    with box("fact"):
        text(name, "caption")
        return text(formatting.NO_VALUE, "value").props(f"data-fact={name}")
