"""The Study interface: runs a paper's experiments, and compares our figures with the paper's."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol

from plantloop.runtime.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Standing = Literal["reproduced", "calibrated", "not reproduced", "beyond the paper"]


class CaseRunner(Protocol):
    """Runs a study's scenarios, in-process or over OPC UA."""

    def run(self, cases: Mapping[str, Mapping[str, Any]]) -> dict[str, Result]:
        """Run independent scenarios, by name. A run that fails is returned with that status."""


@dataclass(frozen=True)
class PaperComparison:
    """One figure of ours beside the paper's.

    Attributes:
        group: The heading that it stands under, such as "Table 8".
        quantity: Its name, with its unit.
        paper: The paper's figure as printed, or "" where it has none.
        ours: The value from our runs.
        low: The least value that passes.
        high: The greatest value that passes. With neither limit, the figure is only reported.
        standing: The evidence for the paper's result that a pass gives.
    """

    group: str
    quantity: str
    paper: str
    ours: float
    low: float = -math.inf
    high: float = math.inf
    standing: Standing = "reproduced"

    @property
    def passed(self) -> bool | None:
        if (self.low, self.high) == (-math.inf, math.inf):
            return None
        return bool(self.low <= self.ours <= self.high)


@dataclass(frozen=True)
class StudyPlot:
    """A figure. ``draw`` gets an empty one, 10 inches wide, and may set its height."""

    title: str
    draw: Callable[["Figure"], None]


@dataclass(frozen=True)
class StudyResult:
    """A study's result. ``remarks`` say what is not reproduced, or not comparable, and why."""

    comparisons: Sequence[PaperComparison]
    plots: Sequence[StudyPlot] = ()
    remarks: Sequence[str] = ()

    @property
    def missed(self) -> list[PaperComparison]:
        return [each for each in self.comparisons if each.passed is False]


class Study(ABC):
    """One paper's experiments. The first line of a study's docstring describes it.

    Attributes:
        citation: The paper.
        runs: The number of scenarios that ``run`` hands to its runner, for the progress bar.
    """

    citation: ClassVar[str]
    runs: ClassVar[int]

    @abstractmethod
    def run(self, runner: CaseRunner) -> StudyResult:
        """Run the experiments."""


# The released names, which users' own studies import.
Lab = CaseRunner
Comparison = PaperComparison
Plot = StudyPlot
Findings = StudyResult
