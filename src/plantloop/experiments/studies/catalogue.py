"""The shipped studies, by name: ``papers/shi_2013.py`` holds ``shi-2013``."""

import inspect

from plantloop.core.errors import InputError, suggest
from plantloop.core.plugins import shipped_class, shipped_names
from plantloop.experiments.studies import papers
from plantloop.experiments.studies.case_runner import SerialCaseRunner
from plantloop.experiments.studies.study import Study, StudyResult


def study_names() -> list[str]:
    """Return the names, without importing any study."""
    return [module.replace("_", "-") for module in shipped_names(papers)]


def find_study(name: str) -> Study:
    """Return a study, or raise InputError with the nearest name."""
    if name not in study_names():
        raise InputError(f"there is no study '{name}'; {suggest(name, study_names())}")
    study: Study = shipped_class(papers, name.replace("-", "_"), Study)()
    return study


def description(study: Study) -> str:
    """Return the first line of a study's docstring."""
    return (inspect.getdoc(study) or "").partition("\n")[0].rstrip(".")


def run_study(name: str) -> StudyResult:
    """Run a study in-process, and write nothing."""
    return find_study(name).run(SerialCaseRunner())
