"""The dashboard's load on the control loop, its memory growth, and its time to show stale data.

Usage: dashboard.py [SECONDS], the length of each of the two long parts; 120 by default.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
from playwright.sync_api import Page, expect, sync_playwright

from baseline import verdict

SCENARIO = ["rd-column-pi", "--set", "clock.speed=100", "--set", "clock.duration=1e8"]
MEGABYTE = 2**20


@contextmanager
def run_with_page() -> Iterator[tuple[str, psutil.Process, psutil.Process]]:
    """Run the column at 10 samples a second. Yield the page's address, its process, the server."""
    command = [sys.executable, "-m", "plantloop", "run", *SCENARIO, "--dashboard"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, cwd=Path(folder), **pipes) as run,
    ):
        try:
            url = next(line.split()[-1] for line in run.stdout if line.startswith("dashboard at"))
            children = psutil.Process(run.pid).children()
            page, server = (
                next(child for child in children if word in child.cmdline())
                for word in ("plantloop.cli.dashboard", "server")
            )
            yield url, page, server
        finally:
            run.terminate()
            run.communicate()


def shows(tab: Page, state: str) -> None:
    """Wait until the page shows this state."""
    tab.wait_for_function(
        "state => [...document.querySelectorAll('.state')]"
        ".some(label => label.offsetParent && label.textContent === state)",
        arg=state,
        polling=20,
    )


def enter(tab: Page, label: str, number: float) -> None:
    """Type a number into a field, and send it."""
    tab.get_by_label(label).fill(str(number))
    tab.get_by_label(label).press("Enter")


def deadlines(tabs: list[Page], dashboard: psutil.Process, seconds: float) -> bool:
    """Count missed deadlines from the start of the run, including while the pages open."""
    dashboard.cpu_percent()
    tabs[0].wait_for_timeout(1000 * seconds)
    print(f"the dashboard's process takes {dashboard.cpu_percent():.0f} % of a core")
    labels = tabs[0].get_by_text("missed deadlines:").all_text_contents()
    assert len(labels) == 2
    missed = sum(int(label.split()[-1]) for label in labels)
    return verdict("missed deadlines with three pages at 10 samples a second", missed, maximum=0)


def stale_seconds(tab: Page, what: str, process: psutil.Process) -> bool:
    """Time the stale mark after a freeze, which is the hard case because no socket closes."""
    tab.wait_for_timeout(3000)
    shows(tab, "running")
    start = time.perf_counter()
    process.suspend()
    try:
        shows(tab, "stale")
        seconds = time.perf_counter() - start
    finally:
        process.resume()
    shows(tab, "running")
    if seconds < 0.5:
        print(f"the page was stale before the {what} was frozen: the machine is too busy MISSED")
        return False
    return verdict(f"seconds until a frozen {what} shows as stale", seconds, maximum=2)


def memory(tabs: list[Page], dashboard: psutil.Process, seconds: float) -> bool:
    """Compare memory halfway and at the end, at 100 samples a second with commands and reloads."""
    watched, _, reloaded = tabs
    tools = watched.context.new_cdp_session(watched)
    enter(watched, "New speed", 1000)
    expect(watched.locator(".reply")).to_contain_text("Changed the speed")

    def after_half(min_commands: int) -> tuple[float, float, int]:
        end = time.monotonic() + seconds / 2
        turn = 0
        while time.monotonic() < end or turn < min_commands:
            turn += 1
            enter(watched, "set point of reboiler_temperature", 78 + turn % 2)
            watched.wait_for_timeout(200)
            if turn % 50 == 10:
                reloaded.reload()
        tools.send("HeapProfiler.collectGarbage")
        heap = tools.send("Runtime.getHeapUsage")["usedSize"]
        nodes = tools.send("Memory.getDOMCounters")["nodes"]
        return dashboard.memory_info().rss / MEGABYTE, heap / MEGABYTE, nodes

    # However short the time, the first half fills the page's list of events.
    middle = after_half(60)
    end = after_half(20)
    print(f"process {end[0]:.0f} MB, a page's heap {end[1]:.1f} MB and {end[2]} DOM nodes")
    return all(
        [
            verdict("growth of the process, MB", end[0] - middle[0], maximum=8),
            verdict("growth of a page's heap, MB", end[1] - middle[1], maximum=2),
            verdict("growth of a page's DOM, nodes", end[2] - middle[2], maximum=400),
        ]
    )


def main(seconds: float) -> bool:
    """Return whether every target is met."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tabs = [browser.new_page(viewport={"width": 1366, "height": 768}) for _ in range(3)]
        with run_with_page() as (url, dashboard, server):
            for tab in tabs:
                tab.set_default_timeout(120_000)
                tab.goto(url)
                shows(tab, "running")
            return all(
                [
                    deadlines(tabs, dashboard, seconds),
                    stale_seconds(tabs[0], "dashboard", dashboard),
                    stale_seconds(tabs[0], "plant server", server),
                    memory(tabs, dashboard, seconds),
                ]
            )


if __name__ == "__main__":
    sys.exit(0 if main(float(sys.argv[1]) if len(sys.argv) > 1 else 120) else 1)
