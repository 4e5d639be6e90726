"""An FMU's library, unpacked and loaded, behind the same few calls for FMI 2 and 3."""

import functools
import inspect
import os
import platform
import shutil
import sys
import tempfile
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import chdir, contextmanager, suppress
from ctypes import byref
from pathlib import Path
from typing import Any

import fmpy
import psutil
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException

from plantloop.models.fmu.description import FmuDescription, FmuVariable

_WARNING = 1
_FATAL = 4
_MAX_LOG_CHARS = 500

# One for the process, as FMPy's proxy for the logger of FMI 2 knows only one callback.
_log_messages: deque[str] = deque(maxlen=3)


class FmuError(RuntimeError):
    """An FMU cannot be loaded, or one of its functions failed."""


class FmuLibrary:
    """Holds at most one instance of the model. ``close`` removes the unpacked files."""

    def __init__(self, description: FmuDescription) -> None:
        self._description = description
        self._prefix = f"fmi{description.version}"
        self._status = 0
        library = _library_for_this_platform(description)
        self._folder = _new_folder()
        kind = fmi2.FMU2Slave if description.version == 2 else fmi3.FMU3Slave
        try:
            # FMPy goes to the library's folder, and stays there if it cannot be loaded.
            with self._as_fmu_error("cannot be loaded"), chdir(Path.cwd()):
                fmpy.extract(description.path, self._folder)
                self._fmu = kind(
                    guid=description.token,
                    modelIdentifier=description.identifier,
                    unzipDirectory=str(self._folder),
                    libraryPath=str(self._folder / library),
                )
        except BaseException:
            shutil.rmtree(self._folder, ignore_errors=True)
            raise

    def start(self, values: Iterable[tuple[FmuVariable, Any]]) -> None:
        """Initialise a new instance with these values. Many FMUs cannot reset an old one."""
        fmu = self._fmu
        description = self._description
        experiment = {"tolerance": description.tolerance, "startTime": description.start_time}
        self._free()
        with self._as_fmu_error("cannot be started"):
            # Some FMUs give no reason for a failure unless their logging is on.
            if description.version == 2:
                fmu.instantiate(callbacks=_callbacks(), loggingOn=True)
                fmu.setupExperiment(**experiment)
                self._set(values)
                fmu.enterInitializationMode()
            else:
                fmu.instantiate(logMessage=_log, loggingOn=True)
                self._set(values)
                fmu.enterInitializationMode(**experiment)
            fmu.exitInitializationMode()

    def step(self, time: float, seconds: float, values: Iterable[tuple[FmuVariable, Any]]) -> None:
        """Set the inputs, and go from the FMU's ``time`` to ``seconds`` later."""
        with self._as_fmu_error("could not take its step"):
            self._set(values)
            flags = self._fmu.doStep(time, seconds)
            if flags and flags[1]:
                raise FmuError("it asks to end the simulation")

    def get(self, variables: Iterable[FmuVariable]) -> list[float]:
        """Return the variables' present values."""
        with self._as_fmu_error("cannot be read"):
            return [float(getattr(self._fmu, f"get{v.type}")([v.reference])[0]) for v in variables]

    def close(self) -> None:
        """Free the instance, and remove the unpacked files."""
        try:
            if self._status < _FATAL:
                self._free()
                # Only Windows cannot remove a loaded library, and not every one survives unloading.
                if os.name == "nt":
                    self._fmu.freeLibrary()
        finally:
            _forget_modules(str(self._folder))
            shutil.rmtree(self._folder, ignore_errors=True)

    def _set(self, values: Iterable[tuple[FmuVariable, Any]]) -> None:
        for variable, value in values:
            if variable.type == "Boolean":
                value = value >= 0.5
            elif variable.is_whole:
                value = round(value)
            getattr(self._fmu, f"set{variable.type}")([variable.reference], [value])

    def _free(self) -> None:
        """End the instance, with only those calls that the standard allows after a failure."""
        fmu = self._fmu
        if fmu.component and self._status < _FATAL:
            if not self._status:
                with suppress(FMICallException):
                    fmu.terminate()
            getattr(fmu, f"{self._prefix}FreeInstance")(fmu.component)
        fmu.component = None
        self._status = 0

    @contextmanager
    def _as_fmu_error(self, what: str) -> Iterator[None]:
        _log_messages.clear()
        try:
            yield
        except Exception as error:  # FMPy raises plain Exceptions
            self._status = getattr(error, "status", _WARNING)
            logged = f"; it says: {' '.join(_log_messages)}" if _log_messages else ""
            name = self._description.path.name
            raise FmuError(f"{name} {what}: {str(error).rstrip('.')}{logged}") from error


def _library_for_this_platform(description: FmuDescription) -> str:
    here = [fmpy.platform, fmpy.platform_tuple]
    name = f"{description.identifier}{fmpy.sharedLibraryExtension}"
    for each in here[::-1]:
        if (library := f"binaries/{each}/{name}") in description.files:
            return library
    paths = (file.split("/") for file in description.files)
    others = sorted({path[1] for path in paths if path[0] == "binaries" and any(path[2:])})
    has = f"only for {', '.join(others)}" if others else "nor for any other"
    if set(others) & set(here):
        raise FmuError(f"{description.path.name} is incomplete: it lacks its library {name}")
    raise FmuError(
        f"{description.path.name} has no binary for this platform, "
        f"{here[description.version - 2]}, {has}; export or compile it for this one"
    )


def _new_folder() -> Path:
    """Make a private folder, and remove those that killed processes of this host have left."""
    prefix = f"plantloop-fmu-{zlib.crc32(platform.node().encode()):08x}-"
    for folder in Path(tempfile.gettempdir()).glob(f"{prefix}*"):
        owner = folder.name.removeprefix(prefix).partition("-")[0]
        with suppress(ValueError, OverflowError):
            if not psutil.pid_exists(int(owner)):
                shutil.rmtree(folder, ignore_errors=True)
    return Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-")).resolve()


def _forget_modules(folder: str) -> None:
    """Undo the imports of an FMU written in Python, which its next copy would take for its own."""
    sys.path[:] = [entry for entry in sys.path if not str(entry).startswith(folder)]
    for name, module in list(sys.modules.items()):
        # Not by getattr, which would wake every module that loads lazily.
        if str(inspect.getattr_static(module, "__file__", "")).startswith(folder):
            sys.modules.pop(name, None)


def _log(*arguments: Any) -> None:
    *_, status, _category, message = arguments
    if status >= _WARNING and message:
        _log_messages.append(" ".join(message.decode(errors="replace").split())[:_MAX_LOG_CHARS])


@functools.cache
def _callbacks() -> Any:
    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(_log)
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)
    with suppress(OSError):  # without the proxy, messages keep their printf placeholders
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(byref(callbacks))
    return callbacks
