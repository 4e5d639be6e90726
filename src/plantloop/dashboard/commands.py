"""Carries an operator's orders to the plant, and says truthfully what came of each."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from asyncua import ua

from plantloop.core.logs import Log
from plantloop.dashboard import formatting, rules
from plantloop.dashboard.link import LINK_FAILURES, PlantLink, now, refusal, write
from plantloop.dashboard.rules import Banner
from plantloop.dashboard.snapshot import AnalogItem
from plantloop.protocol import node_ids
from plantloop.protocol.connection import PlantConnection

_STOP_SECONDS = 2.5
_CONFIRM_SECONDS = 2.0

_Step = Callable[[PlantConnection], Awaitable[str]]


class _CommandRefusedError(Exception):
    """The plant said no."""


@dataclass(frozen=True)
class WebUser:
    """Who is at a browser. ``name`` is "" where there is no login."""

    name: str = ""
    may_operate: bool = True


class CommandSender:
    """The orders of one open page.

    Attributes:
        seen_at: When the newest frame that the page has shown was sent.
    """

    def __init__(self, link: PlantLink, visitor: WebUser, log: Log) -> None:
        self.seen_at = now()
        self.user = visitor.name
        self._link = link
        self._visitor = visitor
        self._log = log.bind(user=visitor.name)

    @property
    def view_only_reason(self) -> str | None:
        """Why this page may only watch, if so."""
        if not self._visitor.may_operate:
            return f"{self._visitor.name} may only watch"
        return None if self._link.may_operate else "the plant lets this dashboard only watch"

    async def stop(self) -> Banner:
        """Trip the plant. Unlike any other order, this waits for none, and is tried when stale."""
        plant = self._link.plant
        if self.view_only_reason or plant is None:
            why = (
                self.view_only_reason or self._link.problem or "there is no contact with the plant"
            )
            return self._record("stop", rules.unconfirmed_stop(why))
        self._link.stopped_at = now()
        confirm_by = now() + _CONFIRM_SECONDS
        try:
            async with asyncio.timeout(_STOP_SECONDS):
                await _call(plant, node_ids.STOP)
                self._link.holds.clear()
                picture = await self._link.refresh(plant)
                while picture.outputs == "pending" and now() < confirm_by:
                    await asyncio.sleep(rules.POLL_SECONDS / 2)
                    picture = await self._link.refresh(plant)
                outcome = rules.after_stop(picture)
        except _CommandRefusedError as error:
            outcome = rules.unconfirmed_stop(str(error))
        except LINK_FAILURES:
            outcome = rules.unconfirmed_stop("the plant server does not answer")
        return self._record("stop", outcome)

    async def set_value(self, item: AnalogItem, text: str) -> Banner:
        what = f"set {formatting.item_name(item)}"
        try:
            value = formatting.parse_number(text)
        except ValueError as error:
            return Banner("warning", f"Did not {what}: {error}")

        async def step(plant: PlantConnection) -> str:
            sent_at = now()
            if not (status := await write(plant, item, value)).is_good():
                raise _CommandRefusedError(await refusal(plant, status))
            picture = await self._link.refresh(plant)
            # The value as applied, which a driver may have rounded.
            self._link.holds.take(item, picture.reading(item).value, self, picture, sent_at)
            applied = picture.reading(item).value if item.kind == "actuator" else value
            return (
                f"Changed {formatting.item_name(item)} to {formatting.quantity_text(applied, item)}"
            )

        return await self._give(what, step)

    async def manual(self, name: str) -> Banner:
        async def step(plant: PlantConnection) -> str:
            sent_at = now()
            await _call(plant, node_ids.MANUAL, name)
            picture = await self._link.refresh(plant)
            for item in picture.layout.of_kind("actuator"):
                if item.tag in picture.controller(name).tags:
                    self._link.holds.take(item, picture.reading(item).value, self, picture, sent_at)
            return f"Put '{name}' in manual"

        return await self._give(f"put '{name}' in manual", step)

    async def automatic(self, name: str) -> Banner:
        what = f"'{name}' in automatic"
        return await self._method(f"put {what}", f"Put {what}", node_ids.AUTOMATIC, name)

    async def hand_over(self, name: str) -> Banner:
        done = f"Asked '{name}' to take over, at the next sample at which it can"
        return await self._method(f"hand over to '{name}'", done, node_ids.HAND_OVER, name)

    async def swap(self, source: str) -> Banner:
        what = f"swap to the {formatting.source_text(source)}"
        return await self._method(what, f"Asked for a {what}", node_ids.SWAP_SOURCE, source)

    async def set_paused(self, paused: bool) -> Banner:
        if paused:
            return await self._method("pause", "Paused the clock", node_ids.PAUSE)
        return await self._method("continue", "Let the clock go on", node_ids.CONTINUE)

    async def set_speed(self, text: str) -> Banner:
        try:
            speed = formatting.parse_number(text)
        except ValueError as error:
            return Banner("warning", f"Did not change the speed: {error}")
        done = f"Changed the speed to {speed:g}"
        return await self._method("change the speed", done, node_ids.SET_SPEED, speed)

    async def reset(self) -> Banner:
        return await self._method("reset", "Reset the plant", node_ids.RESET)

    async def _method(self, what: str, done: str, method: str, *arguments: Any) -> Banner:
        async def step(plant: PlantConnection) -> str:
            await _call(plant, method, *arguments)
            await self._link.refresh(plant)
            return done

        return await self._give(what, step)

    async def _give(self, what: str, step: _Step) -> Banner:
        link, asked_at = self._link, self.seen_at
        async with link.turn:
            plant = link.plant
            problem = self.view_only_reason or rules.order_problem(
                link.is_stale, asked_at, link.stopped_at, now()
            )
            if problem is not None or plant is None:
                return self._record(what, Banner("warning", f"Did not {what}: {problem}"))
            try:
                outcome = Banner("normal", await step(plant))
            except _CommandRefusedError as error:
                outcome = Banner("warning", f"The plant refused to {what}: {error}")
            except LINK_FAILURES:
                doubt = f"No answer to the order to {what}: it may or may not have been carried out"
                outcome = Banner("alarm", doubt)
        return self._record(what, outcome)

    def _record(self, what: str, outcome: Banner) -> Banner:
        who = f"{self._visitor.name}: " if self._visitor.name else ""
        self._log.info(who + outcome.text, order=what)
        return outcome


async def _call(plant: PlantConnection, method: str, *arguments: Any) -> None:
    status = (await plant.call(method, *map(ua.Variant, arguments))).StatusCode
    if not status.is_good():
        raise _CommandRefusedError(await refusal(plant, status))
