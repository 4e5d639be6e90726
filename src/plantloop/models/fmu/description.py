"""An FMU's model description, read without unpacking the FMU or running any of it."""

import math
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from plantloop.core.errors import InputError

MAX_DESCRIPTION_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 4_000_000_000

_DESCRIPTION = "modelDescription.xml"
_MAX_FINITE_LIMIT = 1e37  # exporters write "no limit" as 1e60 or as the largest float
_START_WORDS = {"true": 1, "false": 0, None: math.nan}


@dataclass(frozen=True)
class FmuVariable:
    """One scalar of an FMU.

    Attributes:
        type: As in the names of the functions that get and set it, such as Real or Int32.
        range: Its min and max, or else what its type can hold.
        start: Its start value, or NaN.
        is_preset: Whether it can be given a value before initialisation.
        is_tunable: Whether it can be given a value between steps.
    """

    name: str
    reference: int
    type: str
    causality: str
    unit: str
    range: tuple[float, float]
    start: float
    is_preset: bool
    is_tunable: bool

    @property
    def is_whole(self) -> bool:
        return "Int" in self.type


@dataclass(frozen=True)
class FmuDescription:
    """An FMU's file and its contents.

    Attributes:
        version: The major version of FMI.
        identifier: The name of its library.
        token: The GUID or instantiation token, by which the library checks the description.
        variables: By name, without arrays, binaries and clocks.
        files: The names in the archive.
        step: The step size of its default experiment, s.
    """

    path: Path
    version: int
    identifier: str
    token: str
    variables: Mapping[str, FmuVariable]
    files: frozenset[str]
    start_time: float
    step: float | None
    tolerance: float | None


def read_description(path: Path) -> FmuDescription:
    """Read an FMU's model description.

    Raises:
        InputError: FMPy is missing, or the file is not an FMU for co-simulation in FMI 2 or 3.
    """
    try:
        from fmpy import read_model_description
    except ImportError as error:
        advice = 'in a clone of plantloop, run pip install ".[fmu]"'
        raise InputError(f"an FMU needs the extra 'fmu'; {advice}") from error
    files = _list_files(path)
    try:
        # Many FMUs in daily use break the schema in ways that do no harm.
        model = read_model_description(str(path), validate=False)
        if model.fmiVersion == "1.0":
            raise InputError(f"{path} is for FMI 1; export it for FMI 2 or 3")
        if model.coSimulation is None:
            raise InputError(f"{path} has no solver of its own; export it for co-simulation")
        return _describe(path, model, files)
    except InputError:
        raise
    except Exception as error:  # FMPy has no class of its own for these
        raise InputError(f"{path} has a {_DESCRIPTION} that cannot be read: {error}") from error


def _list_files(path: Path) -> frozenset[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {each.filename: each.file_size for each in archive.infolist()}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(f"{path} is damaged, or not an FMU: it is no zip archive") from error
    if _DESCRIPTION not in sizes:
        raise InputError(f"{path} is not an FMU: it has no {_DESCRIPTION} at its top")
    for what, size, limit in (
        (f"has a {_DESCRIPTION} of", sizes[_DESCRIPTION], MAX_DESCRIPTION_BYTES),
        ("unpacks to", sum(sizes.values()), MAX_UNPACKED_BYTES),
    ):
        if size > limit:
            raise InputError(f"{path} {what} {size:,} bytes; the limit is {limit:,}")
    return frozenset(sizes)


def _describe(path: Path, model: Any, files: frozenset[str]) -> FmuDescription:
    version = int(model.fmiVersion[0])
    scalars = (v for v in model.modelVariables if not v.shape and v.type not in ("Binary", "Clock"))
    start, step, tolerance = (
        float(getattr(model.defaultExperiment, name, None) or 0)
        for name in ("startTime", "stepSize", "tolerance")
    )
    return FmuDescription(
        path,
        version,
        model.coSimulation.modelIdentifier,
        model.guid or "",
        {each.name: _variable(each, version) for each in scalars},
        files,
        start,
        step or None,
        tolerance or None,
    )


def _variable(variable: Any, version: int) -> FmuVariable:
    def stated(name: str) -> Any:
        return getattr(variable, name) or getattr(variable.declaredType, name, None)

    kind = variable.type
    if kind == "Enumeration":
        kind = "Integer" if version == 2 else "Int64"
    items = [int(item.value) for item in getattr(variable.declaredType, "items", ())]
    low, high = (min(items), max(items)) if items else _bounds(kind)
    if abs(minimum := float(stated("min") or "inf")) < _MAX_FINITE_LIMIT:
        low = minimum
    if abs(maximum := float(stated("max") or "inf")) < _MAX_FINITE_LIMIT:
        high = maximum
    start = _START_WORDS.get(variable.start and variable.start.lower(), variable.start)
    is_input = variable.causality == "input"
    is_parameter = variable.causality == "parameter"
    is_state = variable.causality in ("local", "output") and variable.variability != "constant"
    return FmuVariable(
        variable.name,
        variable.valueReference,
        kind,
        variable.causality,
        stated("unit") or "",
        (float(low), float(high)),
        math.nan if kind == "String" else float(start),
        is_preset=is_parameter or (is_state and variable.initial in ("exact", "approx")),
        is_tunable=is_input or (is_parameter and variable.variability == "tunable"),
    )


def _bounds(kind: str) -> tuple[float, float]:
    """Return a type's range; beyond it, a whole number would wrap around."""
    if kind == "Boolean":
        return 0, 1
    if not (whole := re.fullmatch(r"(U?)Int(?:eger|(\d+))", kind)):
        return -math.inf, math.inf
    bits = min(int(whole[2] or 32), 53)  # as far as a float counts exactly
    return (0, 2**bits - 1) if whole[1] else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
