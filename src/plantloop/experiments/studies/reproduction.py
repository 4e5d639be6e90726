"""The folder that ``plantloop reproduce`` fills: ``report.html`` and ``results.json``."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from plantloop.experiments.studies import verdicts
from plantloop.experiments.studies.study import PaperComparison
from plantloop.record.folder import claim_folder, replacing

FORMAT = 1

_RESULTS_FILE = "results.json"


@dataclass
class StudySection:
    """One study's part of the report.

    Attributes:
        status: ``not run``, then ``completed``, ``failed`` or ``interrupted``.
        reason: The cause of a failure, or "".
        runs: The name, status and reason of each scenario that was run.
        plots: Each plot's title and SVG text.
    """

    name: str
    description: str
    citation: str
    status: str = "not run"
    reason: str = ""
    comparisons: Sequence[PaperComparison] = ()
    remarks: Sequence[str] = ()
    runs: list[dict[str, str]] = field(default_factory=list)
    plots: Sequence[tuple[str, str]] = ()

    @property
    def passed(self) -> bool:
        return self.status == "completed" and all(c.passed is not False for c in self.comparisons)

    @property
    def conclusion(self) -> str:
        if self.status == "completed":
            return verdicts.summary(self.comparisons)
        return f"{self.status}: {self.reason}" if self.reason else self.status


@dataclass(frozen=True)
class ReproductionFolder:
    """The studies of one command, and their folder. ``mode`` is in-process or lockstep."""

    path: Path
    mode: str
    sections: Sequence[StudySection]
    started: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def results(self) -> Path:
        return self.path / _RESULTS_FILE

    @classmethod
    def create(cls, path: Path | None, mode: str, sections: Sequence[StudySection]) -> Self:
        """Claim a new or empty folder, by default a new one under ``runs``.

        Raises:
            InputError: It holds something, or cannot be written.
        """
        reproduction = cls(claim_folder(path, "reproduce", _RESULTS_FILE), mode, sections)
        reproduction.write()
        return reproduction

    def write(self) -> None:
        """Bring both files up to date with the sections."""
        # Imported late: every command loads this module, and matplotlib is slow to load.
        from plantloop.record.report.page import render_page

        results = {
            "format": FORMAT,
            "plantloop_version": version("plantloop"),
            "started": self.started,
            "mode": self.mode,
            "passed": all(section.passed for section in self.sections),
            "studies": [_study_entry(section) for section in self.sections],
        }
        with replacing(self.results) as file:
            file.write(json.dumps(results, indent=2, allow_nan=False) + "\n")
        with replacing(self.report) as file:
            content = {"verdicts": verdicts, "results": results, "sections": self.sections}
            file.write(render_page("plantloop.experiments.studies", "page.html.jinja", **content))


def _study_entry(section: StudySection) -> dict[str, Any]:
    return {
        "name": section.name,
        "citation": section.citation,
        "status": section.status,
        "reason": section.reason,
        "passed": section.passed,
        "comparisons": [
            {
                "group": each.group,
                "quantity": each.quantity,
                "paper": each.paper,
                "ours": _finite(each.ours),
                "low": _finite(each.low),
                "high": _finite(each.high),
                "passed": each.passed,
                "standing": verdicts.standing(each),
            }
            for each in section.comparisons
        ],
        "remarks": list(section.remarks),
        "runs": section.runs,
    }


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
