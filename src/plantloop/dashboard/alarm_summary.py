"""The list of alarms that are active or unacknowledged, which is always in view."""

from functools import partial

from plantloop.dashboard import formatting, rules
from plantloop.dashboard.commands import CommandSender
from plantloop.dashboard.rules import Banner
from plantloop.dashboard.snapshot import AlarmStatus, PlantLayout, PlantSnapshot
from plantloop.dashboard.widgets import Report, box, command_button, scroll_to, set_class, text


class _AlarmRow:
    """One alarm. Its row lasts as long as the page, so that chatter cannot swallow a click."""

    def __init__(self, name: str, sender: CommandSender, report: Report) -> None:
        with box("alarm-row") as self.box:
            self.box.props.update({"role": "group", "aria-label": f"Alarm {name}"})
            self._priority = text(style="priority")
            with box("about"):
                text(name, "tag")
                self._state = text(style="condition live")
                self._raised = text(style="raised")
                self._message = text(style="message")
            self._button = command_button(
                "Acknowledge", partial(sender.acknowledge, [name]), report
            )

    def show(self, snapshot: PlantSnapshot, alarm: AlarmStatus, usable: bool) -> None:
        self.box.set_visibility(alarm.is_listed)
        set_class(self.box, "high", alarm.priority == "high")
        set_class(self.box, "active", alarm.active)
        set_class(self.box, "unacknowledged", not alarm.acknowledged)
        self._priority.set_text(alarm.priority)
        self._state.set_text(rules.alarm_state(alarm))
        self._raised.set_text(formatting.raised_text(snapshot, alarm.name))
        self._message.set_text(alarm.message.removeprefix(f"alarm '{alarm.name}': "))
        self._button.set_visibility(not alarm.acknowledged)
        self._button.set_enabled(usable)


class AlarmSummary:
    """The alarms, high before low, under a line that counts them."""

    def __init__(self, layout: PlantLayout, sender: CommandSender, report: Report) -> None:
        self._sender = sender
        self._order = list(layout.alarms)
        self._unacknowledged: list[str] = []
        with box("alarms", "section") as self._box:
            self._box.props["aria-label"] = "Alarms"
            with box("alarm-count"):
                self._count = text(style="tag live").props("role=alert")
                self._all = command_button("Acknowledge all", self._acknowledge_all, report)
            with box("alarm-rows").props("tabindex=0"):
                self._rows = {name: _AlarmRow(name, sender, report) for name in layout.alarms}

    def show(self, snapshot: PlantSnapshot, usable: bool) -> None:
        usable = usable and snapshot.state != "finished"
        alarms = rules.ranked_alarms(snapshot)
        for alarm in alarms:
            self._rows[alarm.name].show(snapshot, alarm, usable)
        if (order := [alarm.name for alarm in alarms]) != self._order:
            self._order = order
            for place, name in enumerate(order):
                self._rows[name].box.move(target_index=place)
        unacknowledged = [alarm.name for alarm in alarms if not alarm.acknowledged]
        if not set(unacknowledged) <= set(self._unacknowledged):
            scroll_to(self._rows[unacknowledged[0]].box)
        self._unacknowledged = unacknowledged
        self._box.set_visibility(any(alarm.is_listed for alarm in alarms))
        self._count.set_text(rules.alarm_count(snapshot))
        self._all.set_enabled(usable and bool(self._unacknowledged))

    async def _acknowledge_all(self) -> Banner:
        # By name, so that an alarm which this page has not listed yet stays unacknowledged.
        return await self._sender.acknowledge(self._unacknowledged)
