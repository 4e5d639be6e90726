"""Workers on a Dask cluster. Each Dask thread drives one process of a ``WorkerPool``."""

import logging
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import version
from typing import Any

from plantloop.core.errors import InputError, LinkError
from plantloop.experiments.workers.executor import TaskExecutor
from plantloop.experiments.workers.file_bundle import FileBundle
from plantloop.experiments.workers.pool import TaskFailure, WorkerPool, WorkerTask

_TIMEOUT = 10
_REFRESH_SECONDS = 2.0

# On a Dask worker, by the session of the client.
_POOLS: dict[str, WorkerPool] = {}


class DaskExecutor(TaskExecutor):
    """The workers of a scheduler. Dask gives the task of one that dies to another.

    Attributes:
        addresses: The workers that were there at the last refresh.

    Raises:
        InputError: Dask is not installed, or the scheduler or its workers cannot be used.
    """

    def __init__(self, address: str, warn: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError as error:
            raise InputError('--scheduler needs Dask: pip install ".[cluster]"') from error
        super().__init__(1)
        # Dask's log is dropped: what matters in it reaches the user as one of our errors.
        for name in ("distributed", "distributed.client", "tornado", "tornado.application"):
            logger = logging.getLogger(name)
            logger.handlers = [logging.NullHandler()]
            logger.propagate = False
        self.addresses: list[str] = []
        self._address = address
        self._warn = warn
        self._session = f"plantloop-{uuid.uuid4().hex}"
        self._dask: Any = distributed
        self._uploaded: tuple[FileBundle, Any] | None = None
        self._pinned: dict[Any, str] = {}
        self._refreshed_at = 0.0
        self._has_no_workers = False
        self._pending_stops = 0
        try:
            self._client = self._dask.Client(address, timeout=_TIMEOUT, set_as_default=False)
        except (OSError, ValueError, RuntimeError, TypeError) as error:
            raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
        try:
            self._check_versions()
            self._client.subscribe_topic(self._session, lambda event: self.on_progress(event[1]))
            self.refresh_workers()
        except BaseException:
            self._client.close()
            raise

    def submit(self, task: WorkerTask, bundle: FileBundle) -> Any:
        """Return a future. A task with one try is pinned to a worker, taken in rotation."""
        if self._uploaded is None or self._uploaded[0] is not bundle:
            # As a task and not as scattered data, so that it outlives any worker.
            self._uploaded = (bundle, self._submit(_identity, _Sealed(bundle)))
        arguments = (_run_task, self._session, _version(), _Sealed(task), self._uploaded[1])
        if task.tries > 1:
            return self._submit(*arguments)
        address = self.addresses[len(self._pinned) % len(self.addresses)]
        self._pinned[future := self._submit(*arguments, workers=[address])] = address
        return future

    def result(self, future: Any) -> Any:
        try:
            return future.result().content
        except self._dask.KilledWorker:
            return TaskFailure("every Dask worker that took it died")
        except ImportError as error:
            raise LinkError(f"a Dask worker has no plantloop {_version()}: {error}") from error
        except (CancelledError, OSError) as error:
            if future in self._pinned and self._pinned[future] not in self.addresses:
                return TaskFailure(f"the Dask worker at {self._pinned[future]} is gone")
            raise self._link_error() from error

    def refresh_workers(self) -> None:
        if self._pending_stops:
            self._pending_stops -= 1
            self._on_each_worker(_ask_to_stop)
        if time.monotonic() - self._refreshed_at < _REFRESH_SECONDS:
            return
        if self._client.status != "running":
            raise self._link_error()
        try:
            threads = self._client.nthreads()
        except (OSError, RuntimeError) as error:
            raise self._link_error() from error
        self._refreshed_at = time.monotonic()
        self.addresses = sorted(threads)
        self.slots = max(sum(threads.values()), 1)
        if not threads and not self._has_no_workers:
            self._warn(f"waiting for a worker to join the scheduler at {self._address}")
        self._has_no_workers = not threads
        for future, address in self._pinned.items():
            if address not in threads and not future.done():
                future.cancel()

    def ask_to_stop(self) -> None:
        """Ask each running task to finish early. Safe from a signal handler."""
        self._pending_stops += 1

    def close(self) -> None:
        if self._client.status == "closed":
            return
        self._on_each_worker(_end_pool)
        with suppress(OSError):
            self._client.close(timeout=_TIMEOUT)

    def _submit(self, *call: Any, **options: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            if self._client.status != "running":
                raise self._link_error()
            return self._client.submit(*call, pure=False, **options)

    def _on_each_worker(self, function: Callable[[str], None]) -> None:
        if self._client.status == "running":
            with suppress(OSError, RuntimeError):
                self._client.run(
                    function, self._session, on_error="ignore", callback_timeout=_TIMEOUT
                )

    def _check_versions(self) -> None:
        ours = _version()
        for address, theirs in self._client.run(version, "plantloop", on_error="return").items():
            # An OSError is from a worker that has just died.
            if theirs != ours and not isinstance(theirs, OSError):
                has = f"plantloop {theirs}" if isinstance(theirs, str) else "no plantloop"
                raise InputError(f"the Dask worker at {address} has {has}; it needs {ours}")

    def _link_error(self) -> LinkError:
        return LinkError(f"lost the Dask scheduler at {self._address}")


class _Sealed:
    """Keeps Dask from looking for keys and futures inside a value, and from rebuilding it."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _identity(bundle: _Sealed) -> _Sealed:
    return bundle


@cache
def _version() -> str:
    return version("plantloop")


def _run_task(session: str, wanted: str, task: _Sealed, bundle: _Sealed) -> _Sealed:
    from distributed import get_worker

    worker: Any = get_worker()
    if _version() != wanted:  # it has joined since the start, when all were asked
        raise LinkError(
            f"the Dask worker at {worker.address} has plantloop {_version()}; it needs {wanted}"
        )
    key = worker.get_current_task()

    def is_cancelled() -> bool:
        # Dask cannot stop a task that runs, as when its client is killed. It only marks it.
        return getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled"

    on_progress = partial(worker.log_event, session)
    pool = _POOLS.setdefault(session, WorkerPool())
    return _Sealed(pool.run(task.content, bundle.content, on_progress, is_cancelled))


def _ask_to_stop(session: str) -> None:
    _POOLS.setdefault(session, WorkerPool()).ask_to_stop()


def _end_pool(session: str) -> None:
    if (pool := _POOLS.pop(session, None)) is not None:
        pool.end()
