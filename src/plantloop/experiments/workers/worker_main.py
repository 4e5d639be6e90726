"""A worker process: tasks come pickled on its standard input, and results go out on its output.

As with a run's children, the end of the input tells it that it is alone, and it ends at once.
"""

import os
import pickle
import queue
import shutil
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from plantloop.core.errors import PlantloopError, describe
from plantloop.experiments.workers.file_bundle import FileBundle, read_files, relocated

# On a cluster, nobody is left to end a worker whose client was killed between two tasks.
_IDLE_SECONDS = 120


class WorkerContext:
    """What a task has of the process in which it runs.

    Attributes:
        scratch: A folder that goes when the process does.
    """

    def __init__(self, scratch: Path, send: Callable[[str, Any], None]) -> None:
        self.scratch = scratch
        self._on_stop: Callable[[], None] | None = None
        self._stop_asked = False
        self._send = send
        self._root = scratch / "luggage"
        self._paths: dict[str, str] = {}

    def unpack(self, bundle: FileBundle) -> None:
        os.chdir(self.scratch)
        shutil.rmtree(self._root, ignore_errors=True)
        self._paths = bundle.unpack(self._root)
        (folder := self._root / bundle.working_folder).mkdir(parents=True, exist_ok=True)
        os.chdir(folder)

    def here(self, scenario: Any) -> Any:
        """Return a scenario that names this process's copies of its files."""
        return relocated(scenario, self._paths)

    def at_home(self, text: str) -> str:
        """Return text that names the user's files where it named the copies."""
        for original, copy in self._paths.items():
            text = text.replace(copy, original)
        return text.replace(str(self._root), "")

    def bring_home(self, folder: Path) -> dict[str, bytes]:
        """Return the files of some run folders, whose scenarios then name the user's own files."""
        files = read_files(folder)
        for name in [name for name in files if name.endswith("scenario.toml")]:
            files[name] = self.at_home(files[name].decode()).encode()
        return files

    def when_asked_to_stop(self, action: Callable[[], None]) -> None:
        """Have ``action`` called, from any thread, if the task is or was asked to finish early."""
        self._on_stop = action
        if self._stop_asked:
            action()

    def stop(self) -> None:
        self._stop_asked = True
        if self._on_stop is not None:
            self._on_stop()

    def notify(self, news: Any) -> None:
        """Tell whoever waits for the task how it is going, in plain data."""
        self._send("news", news)


def main(scratch: Path) -> None:
    """Run tasks until the input ends."""
    source, sink = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with open(os.devnull) as nothing:  # noqa: PTH123 - a device, not a path
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)  # a print in the user's code must not end up among the results

    def send(kind: str, content: Any) -> None:
        with suppress(OSError):
            sink.write(pickle.dumps((kind, content)))
            sink.flush()

    def listen() -> None:
        try:
            with suppress(EOFError, pickle.UnpicklingError):
                while True:
                    if (message := pickle.load(source)) == "stop":
                        place.stop()
                    else:
                        tasks.put(message)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            os._exit(1)

    place = WorkerContext(scratch, send)
    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=listen, daemon=True).start()
    with suppress(queue.Empty, KeyboardInterrupt):
        while True:
            function, argument, bundle = tasks.get(timeout=_IDLE_SECONDS)
            send("started", None)
            try:
                if bundle is not None:
                    place.unpack(bundle)
                send("result", function(argument, place))
            except PlantloopError as error:
                send("error", error)
            except Exception as error:
                send("error", PlantloopError(f"a worker failed: {describe(error)}"))
    os._exit(1)  # the listening thread holds the input's lock


if __name__ == "__main__":
    main(Path(sys.argv[1]))
