"""The soak tells why a run failed from its state, whatever the words."""

import pytest

from plantloop.core.logs import open_log
from plantloop.experiments.soak.loop import server_problem
from plantloop.record.folder import RunFolder
from plantloop.runtime.progress import RunProgress
from plantloop.runtime.supervisor import RunCallbacks, Supervisor
from plantloop.scenario.loading import load_scenario


@pytest.mark.parametrize(
    ("reason", "lost_owners", "verdict_is_breach"),
    [
        ("the heater's law has gone", "the heater's law has gone", False),
        ("controller 'a' broke the server", None, True),
        ("3 samples could not be recorded", "controller 'a' is lost", True),
    ],
)
def test_only_lost_controllers_excuse_a_failed_run(
    tmp_path, reason, lost_owners, verdict_is_breach
):
    with open_log(None) as log:
        scenario = load_scenario("rd-column-pi")
        supervisor = Supervisor(scenario, RunFolder(tmp_path), log, RunCallbacks())
        supervisor.ask_to_stop(0, completed=True)
        progress = RunProgress(9, "finished", 1, 80, lost_owners)
        supervisor.handle(None, {"progress": list(progress)}, 0)
        supervisor.handle(None, {"outcome": ["failed", reason]}, 0)
    assert (server_problem(supervisor) is not None) == verdict_is_breach
