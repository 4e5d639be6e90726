"""A card for each measurement, actuator and set point: its value, its entry and its trend."""

from collections.abc import Callable
from functools import partial

from plantloop.dashboard import formatting, rules
from plantloop.dashboard.charts import TimeWindow, TrendChart
from plantloop.dashboard.commands import CommandSender
from plantloop.dashboard.link import PlantLink, now
from plantloop.dashboard.snapshot import AnalogItem, PlantLayout, PlantSnapshot
from plantloop.dashboard.widgets import BannerLabel, EntryField, Report, box, button, heading, text

_MAX_INITIAL_CHARTS = 16


class ValueDisplay:
    """A live number with its unit."""

    def __init__(self, item: AnalogItem, style: str, caption: str = "") -> None:
        self._item = item
        with box(f"figure {style}"):
            if caption:
                text(caption, "caption")
            self._value = text(style="value")
            self._value.props["data-node"] = item.node
            text(formatting.unit_text(item), "unit")

    def show(self, snapshot: PlantSnapshot) -> None:
        self._value.set_text(formatting.value_text(snapshot.reading(self._item).value, self._item))


class ValueSetter:
    """The entry for a writable item, which shows the reason when it is disabled."""

    def __init__(self, item: AnalogItem, sender: CommandSender, report: Report) -> None:
        self._item = item
        name = f"New value for {formatting.item_name(item)}"
        self._entry = EntryField(name, partial(sender.set_value, item), report)

    def show(self, snapshot: PlantSnapshot, usable: bool) -> None:
        problem = rules.entry_problem(snapshot, self._item)
        hint = problem or formatting.range_text(self._item) or "new value"
        self._entry.show(hint, usable and problem is None)


class TagCard:
    """One item, with the set point and the twin that belong to it."""

    def __init__(
        self,
        item: AnalogItem,
        link: PlantLink,
        sender: CommandSender,
        report: Report,
        redraw: Callable[[], None],
    ) -> None:
        self._item = item
        self._link = link
        self._sender = sender
        self._redraw = redraw
        self._chart: TrendChart | None = None
        layout = link.snapshot.layout
        is_measured = item.kind == "measurement"
        setpoint = layout.find("setpoint", item.tag) if is_measured else None
        twin = layout.find("prediction", item.tag) if is_measured else None
        residual = layout.find("residual", item.tag) if is_measured else None
        self._limits = layout.limits_of(item)
        lines = (item, setpoint, twin)
        self._lines = [each for each in lines if each and each.node in link.trends.nodes]
        with box("card", "section") as self._box:
            self._box.props["aria-label"] = item.tag
            with box("line"):
                text(item.tag, "tag")
                self._status = BannerLabel("status when-live")
                text("stale", "banner status warning when-stale")
            with box("line"):
                self._figures = [ValueDisplay(item, "main")]
                self._setter = None if is_measured else ValueSetter(item, sender, report)
                if twin and residual:
                    with box("twin"):
                        self._figures.append(ValueDisplay(twin, "small", "twin"))
                        self._figures.append(ValueDisplay(residual, "small", "residual"))
            if setpoint:
                with box("line"):
                    self._figures.append(ValueDisplay(setpoint, "small", "set point"))
                    self._setter = ValueSetter(setpoint, sender, report)
            if self._limits:
                with box("limits caption"):
                    for limit in self._limits:
                        text(formatting.limit_text(limit))
            self._remark = BannerLabel("remark when-live")
            self._opener = button("Show trend", self.add_chart)
            self._opener.set_visibility(bool(self._lines))

    def add_chart(self) -> None:
        if self._chart is None and self._lines:
            self._opener.set_visibility(False)
            with self._box:
                self._chart = TrendChart(self._lines, self._limits)
            self._redraw()

    def show(self, snapshot: PlantSnapshot, usable: bool) -> None:
        item = self._item
        status = rules.quality if item.kind == "measurement" else rules.command_of
        self._status.show(status(snapshot, item))
        for figure in self._figures:
            figure.show(snapshot)
        if self._setter:
            self._setter.show(snapshot, usable)
        self._remark.show(self._link.leases.banner(item, self._sender, snapshot, now()))

    def draw(self, window: TimeWindow) -> None:
        if self._chart is not None:
            self._chart.draw(self._link.trends, window)


def groups(layout: PlantLayout) -> dict[str, list[AnalogItem]]:
    """Return the items that get cards, under their headings, the most watched first."""
    measurements = layout.of_kind("measurement")
    controlled = [item for item in measurements if layout.find("setpoint", item.tag)]
    setpoints = layout.of_kind("setpoint")
    found = {
        "Controlled": controlled,
        "Actuators": layout.of_kind("actuator"),
        "Other set points": [s for s in setpoints if not layout.find("measurement", s.tag)],
        "Other measurements" if controlled else "Measurements": [
            item for item in measurements if item not in controlled
        ],
    }
    return {title: items for title, items in found.items() if items}


def build_cards(
    link: PlantLink, sender: CommandSender, report: Report, redraw: Callable[[], None]
) -> list[TagCard]:
    """Add every card to the page. A large plant's later trends are drawn only on request."""
    cards = []
    for title, items in groups(link.snapshot.layout).items():
        heading(title)
        with box("cards"):
            cards += [TagCard(item, link, sender, report, redraw) for item in items]
    for card in cards[:_MAX_INITIAL_CHARTS]:
        card.add_chart()
    return cards
