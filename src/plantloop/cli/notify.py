"""The command ``notify``."""

import time

from plantloop.cli import display, options
from plantloop.core.errors import PlantloopError, ScenarioError
from plantloop.runtime.notices.delivery import delivery_problem
from plantloop.runtime.notices.notice import Notice, NoticeBundle
from plantloop.runtime.preflight import check_notify


def notify(scenario: options.ScenarioArgument, overrides: options.Overrides = None) -> None:
    """Send one test notice to the scenario's [notify], and show what its command prints."""
    loaded = options.load(scenario, overrides, try_plant=False)
    if (table := loaded.notify) is None:
        raise ScenarioError("is missing, so no notice would go anywhere", "notify", loaded.origin)
    check_notify(loaded)
    notice = Notice(time.time(), "info", "test", "", "this is a test; nothing is wrong")
    body = NoticeBundle(notice).as_json(loaded.name, None)
    if problem := delivery_problem(table.target(), body, table.timeout, show_output=True):
        raise PlantloopError(f"the test notice failed: {problem}")
    display.say("the test notice was accepted; check that it has reached you")
