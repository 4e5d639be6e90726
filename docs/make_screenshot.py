"""Writes images/dashboard.png: the page for the virtual rig. It needs the extra ``test``."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

IMAGE = Path(__file__).with_name("images") / "dashboard.png"
COMMAND = [sys.executable, "-m", "plantloop", "run", "rd-column-rig", "--dashboard"]
SETTINGS = [
    'alarms=[{name="Reboiler cold", when="reboiler_temperature < 75.5", priority="low"}]',
    'sequence=[{name="start up", duration=300}, {name="steady production", duration=1200},'
    ' {name="shut down", duration=200}]',
]


def main() -> None:
    """Take the picture once the loops have had twenty minutes of plant time."""
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1366, "height": 900})
        command = [*COMMAND, *(f"--set={each}" for each in SETTINGS)]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as run:
            try:
                announced = (line for line in run.stdout if line.startswith("dashboard at"))
                tab.goto(next(announced).split()[-1])
                clock = tab.locator("[data-fact=Time]")
                expect(clock).to_have_text(re.compile("^0:2"), timeout=120_000)
                expect(tab.get_by_role("group", name="Alarm Reboiler cold")).to_be_visible()
                tab.screenshot(path=IMAGE, animations="disabled")
            finally:
                run.terminate()
                run.communicate()


if __name__ == "__main__":
    main()
