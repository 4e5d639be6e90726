"""The soak tells why a run failed from its state, whatever the words."""

import pytest

from plantloop.core.logs import open_log
from plantloop.experiments.soak.crew import Crew
from plantloop.experiments.soak.findings import new_findings
from plantloop.record.folder import RunFolder
from plantloop.runtime.progress import RunProgress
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
    finding = new_findings()["processes"]
    with open_log(None) as log:
        crew = Crew(load_scenario("rd-column-pi"), "loop", RunFolder(tmp_path), log, finding)
        crew.ask_to_stop(completed=True)
        crew._handle(None, {"progress": list(RunProgress(9, "finished", 1, 80, lost_owners))}, 0)
        crew._handle(None, {"outcome": ["failed", reason]}, 0)
    assert bool(finding.examples) == verdict_is_breach
