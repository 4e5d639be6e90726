"""A worker process: tasks come pickled on its standard input, and results go out on its output.

As with a run's children, the end of the input means that the parent is gone, so it exits at once.
"""

import os
import queue
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from plantloop.core.errors import PlantloopError, describe
from plantloop.experiments.workers.file_bundle import FileBundle, read_files, relocated
from plantloop.runtime.parent_pipe import ParentPipe

# On a cluster, nobody is left to end a worker whose client was killed between two tasks.
_IDLE_TIMEOUT = 120


class WorkerContext:
    """A task's access to its worker process: files, stop requests and progress.

    Attributes:
        scratch: A folder that is deleted when the process ends.
    """

    def __init__(self, scratch: Path, parent_pipe: ParentPipe) -> None:
        self.scratch = scratch
        self._on_stop: Callable[[], None] | None = None
        self._stop_asked = False
        self._parent_pipe = parent_pipe
        self._root = scratch / "files"
        self._paths: dict[str, str] = {}

    def unpack(self, bundle: FileBundle) -> None:
        """Replace the worker's copies of the user's files, and enter their working folder."""
        os.chdir(self.scratch)
        shutil.rmtree(self._root, ignore_errors=True)
        self._paths = bundle.unpack(self._root)
        (folder := self._root / bundle.working_folder).mkdir(parents=True, exist_ok=True)
        os.chdir(folder)

    def with_local_paths(self, scenario: Any) -> Any:
        """Return a scenario that names this process's copies of its files."""
        return relocated(scenario, self._paths)

    def with_user_paths(self, text: str) -> str:
        """Return text that names the user's files where it named the copies."""
        for original, copy in self._paths.items():
            text = text.replace(copy, original)
        return text.replace(str(self._root), "")

    def collect_files(self, folder: Path) -> dict[str, bytes]:
        """Return the files of some run folders, whose scenarios then name the user's own files."""
        files = read_files(folder)
        for name in [name for name in files if name.endswith("scenario.toml")]:
            files[name] = self.with_user_paths(files[name].decode()).encode()
        return files

    def when_asked_to_stop(self, action: Callable[[], None]) -> None:
        """Have ``action`` called, from any thread, if the task is or was asked to finish early."""
        self._on_stop = action
        if self._stop_asked:
            action()

    def stop(self) -> None:
        """Ask the task to finish early."""
        self._stop_asked = True
        if self._on_stop is not None:
            self._on_stop()

    def report_progress(self, progress: Any) -> None:
        """Send the task's progress, as plain data, to the caller that waits for it."""
        self._parent_pipe.send(progress=progress)


def main(scratch: Path) -> None:
    """Run tasks until the input ends."""
    parent_pipe = ParentPipe(pickled=True)
    context = WorkerContext(scratch, parent_pipe)
    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def on_end() -> None:
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)

    parent_pipe.listen(lambda m: context.stop() if "stop" in m else tasks.put(m["task"]), on_end)
    with suppress(queue.Empty, KeyboardInterrupt):
        while True:
            function, argument, bundle = tasks.get(timeout=_IDLE_TIMEOUT)
            parent_pipe.send(started=True)
            try:
                if bundle is not None:
                    context.unpack(bundle)
                parent_pipe.send(result=function(argument, context))
            except PlantloopError as error:
                parent_pipe.send(error=error)
            except Exception as error:
                parent_pipe.send(error=PlantloopError(f"a worker failed: {describe(error)}"))
    os._exit(1)  # the listening thread holds the input's lock


if __name__ == "__main__":
    main(Path(sys.argv[1]))
