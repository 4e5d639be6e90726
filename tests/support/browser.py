"""A headless Chromium, and the operator's page as a user meets it."""

import asyncio
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from support.clients import standard_client
from support.commands import TIMEOUT, require, wait_until

expect.set_options(timeout=1000 * TIMEOUT)

_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-proxy-server",
    # No name but this computer's resolves, as on a computer without a network.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium():
    program = shutil.which("chromium")
    require(program, "chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_QUIET)
        try:
            yield browser
        finally:
            browser.close()


class BrowserPage:
    """Records every request and script error of a page."""

    def __init__(self, browser, url, width=1366, height=768):
        self.context = browser.new_context(viewport={"width": width, "height": height})
        self.context.set_default_timeout(1000 * TIMEOUT)
        self.tab = self.context.new_page()
        self.requests, self.errors = [], []
        self.tab.on("request", lambda request: self.requests.append(request.url))
        self.tab.on("websocket", lambda socket: self.requests.append(socket.url))
        self.tab.on("pageerror", lambda error: self.errors.append(str(error)))
        self.tab.on("console", self._note_blocked)
        self.tab.goto(url)
        self.state = self.tab.locator(".state:visible")
        self.notes = self.tab.locator(".banners .banner:visible")
        self.reply = self.tab.locator(".reply")
        self.note = self.tab.get_by_label("New note")
        self.stop_outcome = self.tab.locator(".stop-outcome")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.context.close()

    def _note_blocked(self, message):
        if "Content Security Policy" in message.text:
            self.errors.append(message.text)

    def value(self, node):
        return self.tab.locator(f'[data-node="Plant.{node}"]')

    def region(self, name):
        return self.tab.get_by_role("region", name=name, exact=True)

    def controller(self, name):
        return self.tab.get_by_role("group", name=f"Controller {name}", exact=True)

    def alarm(self, name):
        return self.tab.get_by_role("group", name=f"Alarm {name}", exact=True)

    def button(self, words, within=None):
        return (within or self.tab).get_by_role("button", name=words, exact=True)

    def field(self, name):
        return self.tab.get_by_label(f"New value for {name}", exact=True)

    def enter(self, name, text):
        self.field(name).fill(text)
        self.field(name).press("Enter")

    def add_note(self, text):
        self.note.fill(text)
        self.note.press("Enter")

    def give(self, action, reply):
        """Send a command until it is answered. On a busy machine the page may refuse it as late."""
        for _ in range(20):
            # A reply begins with its second, and so differs from the last if that has passed.
            before = self.reply.text_content()
            wait_until(lambda b=before: not b.startswith(time.strftime("%H:%M:%S")))
            action()
            expect(self.reply).not_to_have_text(before)
            if not any(why in self.reply.text_content() for why in ("delayed", "no contact")):
                break
        expect(self.reply).to_contain_text(reply)

    def lines(self, card):
        """Return the points of each line that a card's chart has drawn, by name."""
        return (
            self.region(card)
            .locator(".chart")
            .evaluate(
                """chart => Object.fromEntries((getElement(chart).chart?.getOption()?.series ?? [])
                .map(line => [line.name, line.data]))"""
            )
        )

    def chart_texts(self, card):
        """Return every text that a card's chart has drawn."""
        return (
            self.region(card)
            .locator(".chart")
            .evaluate(
                """chart => (getElement(chart).chart?.getZr().storage.getDisplayList(true) ?? [])
                .map(shape => shape.style.text).filter(Boolean)"""
            )
        )


def ask_plant(endpoint, action):
    """Await ``action(client)`` with a standard client. Playwright has this thread's event loop."""

    async def act():
        async with standard_client(endpoint) as plant:
            return await action(plant)

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, act()).result()


def plant_reaches(endpoint, node, condition):
    return ask_plant(endpoint, lambda plant: plant.until(node, condition))
