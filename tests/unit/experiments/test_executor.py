from concurrent.futures import Future
from types import SimpleNamespace

import pytest

from plantloop.core.errors import LinkError
from plantloop.experiments.workers import dask_executor
from plantloop.experiments.workers.executor import TaskExecutor
from plantloop.experiments.workers.file_bundle import FileBundle


class Growing(TaskExecutor):
    """Its tasks are done at once, and nine more workers are there at its first look."""

    submitted = 0

    def submit(self, task, bundle):
        self.submitted += 1
        (future := Future()).set_result(task)
        return future

    def refresh_workers(self):
        self.slots = 10

    def close(self):
        pass


def test_workers_that_join_get_work_although_results_never_pause():
    workers = Growing(1)
    results = workers.run(((n, n) for n in range(100)), FileBundle())
    in_hand = [workers.submitted - finished for finished, _ in enumerate(results)]
    assert (len(in_hand), max(in_hand)) == (100, 20)


def test_a_worker_that_joins_with_another_version_runs_nothing(monkeypatch):
    monkeypatch.setattr("distributed.get_worker", lambda: SimpleNamespace(address="late"))
    with pytest.raises(LinkError, match=r"worker at late has plantloop .*; it needs 99\.0"):
        dask_executor._run_task("session", "99.0", None, None)
