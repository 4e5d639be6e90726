"""``plantloop sweep`` with real worker processes, and with a real Dask scheduler."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from plantloop import InputError, simulate
from plantloop.controllers.memory import as_file
from plantloop.experiments.studies.case_runner import ParallelCaseRunner, SerialCaseRunner
from plantloop.experiments.sweep.state import SweepState
from plantloop.experiments.workers.dask_executor import DaskExecutor
from plantloop.models.identified import shipped_models

from support import fmus
from support.commands import (
    CommandProcess,
    assert_same_samples,
    read_summary,
    reserved_endpoint,
    wait_until,
    wait_until_gone,
    write_scenario,
)
from support.scenarios import USER_CODE, cascade, shipped

pytestmark = pytest.mark.timeout(400)

HERE = Path(__file__).parent
GRID = ["--vary", "controllers.held.value=300..303", "--vary", "controllers.held.how=well,raise"]
SWEEP = ["sweep", "own/held.toml", *GRID]


class Project:
    """A user's folder."""

    def __init__(self, path):
        self.path, own = path, path / "own"
        own.mkdir()
        shutil.copy(HERE / "sweep_law.py", own)
        (own / "sweep_offset.py").write_text("def offset():\n    return 5\n")
        (own / "scale.txt").write_text("1.25")
        (path / "visits").touch()
        law = {"name": "held", "law": "sweep_law.py:Held", "folder": str(path)}
        write_scenario(own / "held.toml", shipped(controllers=[law], clock={"duration": 100}))

    def visits(self):
        """Return the value, process and file of each start of the law."""
        return [line.split(" ", 2) for line in (self.path / "visits").read_text().splitlines()]

    @contextmanager
    def holding(self, value):
        """Keep the cases with this value waiting. Yield a function that waits for one's process."""

        def process():
            found = wait_until(lambda: [x for x in self.visits() if x[0] == str(value)], "the case")
            return psutil.Process(int(found[0][1]))

        (hold := self.path / f"hold-{value}").touch()
        yield process
        hold.unlink()

    def table(self, out="out"):
        return (self.path / out / "results.csv").read_bytes()

    def rows(self, out="out"):
        return list(csv.DictReader(self.table(out).decode().splitlines()))


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("sweep"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENBLAS_NUM_THREADS", "4")
        command = CommandProcess(*SWEEP, "--workers", 1, "--out", "out", cwd=project.path)
    with closing(command):
        assert command.wait() == 1, command.stderr
        project.stdout, project.stderr = command.stdout, command.stderr
    return project


def test_each_case_is_a_row_in_grid_order_with_the_figures_of_a_single_run(swept):
    rows = swept.rows()
    assert [row["controllers.held.value"] for row in rows] == sorted(
        ["300", "301", "302", "303"] * 2
    )
    assert [row["status"] for row in rows] == ["completed", "failed"] * 4
    alone = simulate(swept.path / "own/held.toml", overrides={"controllers.held.value": 301})
    assert alone["reboiler_duty"][0] == 1.25 * 301 + 5
    tag = "reboiler_temperature"
    assert float(rows[2][f"{tag}_iae"]) == alone.metrics[tag][0]["iae"]
    assert float(rows[2][f"{tag}_final"]) == alone[tag][-1]
    assert "ValueError: as <b>planned</b> (sweep_law.py, line" in rows[1]["reason"]
    assert rows[1][f"{tag}_iae"] == ""
    assert "4 completed, 4 failed" in swept.stdout
    assert "noise" not in swept.stdout
    assert "8/8 cases" in swept.stderr


def test_the_report_is_one_page_with_plots(swept):
    page = (swept.path / "out/report.html").read_text(encoding="utf-8")
    assert page.count("<svg") == 2
    assert "font: 15px" in page
    assert "as &lt;b&gt;planned" in page
    assert not any(text in page for text in ("<b>", "<script", "src="))


@pytest.mark.study
def test_an_interrupted_sweep_with_a_killed_worker_resumes_to_the_same_bytes(
    swept, project, plantloop
):
    with project.holding(303) as late:
        with project.holding(301) as early:
            command = plantloop(*SWEEP, "--workers", 1, "--out", "out")
            early().kill()
        worker = late()
        with pytest.raises(InputError, match="another sweep is still running"):
            SweepState(project.path / "out")
        command.send_signal(signal.SIGINT)
        assert command.wait() == 130
    wait_until_gone([worker])
    assert "sweep --resume out" in command.stdout
    assert swept.table().startswith(project.table())
    done, before = len(project.rows()), len(project.visits())
    assert 4 <= done < 8

    assert plantloop("sweep", "--resume", "out", "--workers", 1).wait() == 1
    assert project.table() == swept.table()
    assert len(project.visits()) - before == 8 - done


def test_a_mistyped_key_is_refused_before_anything_starts(plantloop, tmp_path):
    command = plantloop("sweep", "rd-column-pi", "--vary", "plant.sead=1..3")
    assert command.wait() == 2
    assert "plant.sead: unknown key; did you mean 'seed'?" in command.stderr
    assert not list(tmp_path.iterdir())


def test_a_changed_file_is_noticed(swept):
    with closing(SweepState(swept.path / "out")) as state:
        sweep = state.sweep
    scale, bundle = str(swept.path / "own/scale.txt"), sweep.bundle()
    assert sweep.changed_file(bundle) is None
    assert sweep.changed_file(replace(bundle, contents={**bundle.contents, scale: b"2"})) == scale


@pytest.mark.study
def test_a_killed_sweep_leaves_no_worker_and_the_same_command_goes_on(swept, project, plantloop):
    with project.holding(302) as held:
        command = plantloop(*SWEEP, "--workers", 2, "--out", "out")
        held()
        workers = psutil.Process(command.process.pid).children()
        command.send_signal(signal.SIGKILL)
        wait_until_gone(workers)
    other = plantloop(*SWEEP, "--set", "plant.seed=9", "--out", "out")
    assert other.wait() == 2
    assert "has another scenario or grid" in other.stderr
    assert plantloop(*SWEEP, "--out", "out").wait() == 1
    assert project.table() == swept.table()


@pytest.mark.study
def test_a_case_that_crashes_hangs_or_is_invalid_is_only_a_row(project, plantloop):
    vary = ["--vary", "controllers.held.how=7,crash,hang,well", "--timeout", 10]
    assert plantloop("sweep", "own/held.toml", *vary, "--out", "out").wait(300) == 1
    assert [row["reason"] for row in project.rows()] == [
        "controllers.held.how: must be text in quotes, not 7",
        "its worker process ended with status 7, in 3 tries",
        "it took longer than 10 s",
        "",
    ]


@pytest.mark.study
def test_over_opcua_the_row_is_the_same(swept, project, plantloop):
    vary = ["--vary", "controllers.held.value=300", "--vary", "controllers.held.how=well"]
    plantloop("sweep", "own/held.toml", *vary, "--opcua", "--out", "out").succeed(300)
    assert project.rows() == swept.rows()[:1]


class Cluster:
    """A scheduler and its workers on loopback, each a process with a folder of its own."""

    def __init__(self, folder, stack):
        self._folder, self._stack, self.workers = folder, stack, []
        options = ["--port", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", *options, "--scheduler-file", file)

        def address():
            with suppress(OSError, ValueError):
                return json.loads(file.read_bytes())["address"]

        self.address = wait_until(address, "the scheduler")

    def fill(self):
        """Start workers until there are two."""
        import distributed

        self.workers = [worker for worker in self.workers if worker.poll() is None]
        options = ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--memory-limit", "0"]
        while len(self.workers) < 2:
            self.workers.append(self._start("worker", self.address, *options))
        with distributed.Client(self.address, set_as_default=False, timeout=90) as client:
            wait_until(lambda: len(client.nthreads()) == 2, "two workers")

    def kill(self, pid):
        (worker,) = (each for each in self.workers if each.pid == pid)
        worker.kill()
        worker.wait()

    def descendants(self):
        living = (psutil.Process(each.pid) for each in self.workers if each.poll() is None)
        return [child for worker in living for child in worker.children(recursive=True)]

    def _start(self, role, *options):
        module = f"distributed.cli.dask_{role}"
        process = subprocess.Popen(
            [sys.executable, "-m", module, "--host", "127.0.0.1", *options],
            cwd=self._folder,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "4", "TMPDIR": str(self._folder)},
            stderr=subprocess.DEVNULL,
        )
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture
def cluster(scheduler):
    scheduler.fill()
    yield scheduler
    wait_until(lambda: not scheduler.descendants(), "the workers' processes to end")


@pytest.mark.study
def test_on_dask_without_the_users_disk_and_with_a_killed_worker_the_bytes_are_the_same(
    swept, project, plantloop, cluster
):
    with project.holding(301) as held:
        command = plantloop(*SWEEP, "--scheduler", cluster.address, "--out", "out")
        process = held()
        (project.path / "own").rename(project.path / "gone")
        cluster.kill(process.ppid())
        wait_until_gone([process])
    assert command.wait(300) == 1
    assert project.table() == swept.table()
    assert not any(file.startswith(str(project.path)) for _, _, file in project.visits())


@pytest.mark.study
def test_a_killed_sweep_frees_its_dask_workers(project, plantloop, cluster):
    vary = ["--vary", "controllers.held.value=300,300"]
    with project.holding(300) as held:
        command = plantloop("sweep", "own/held.toml", *vary, "--scheduler", cluster.address)
        process = held()
        command.send_signal(signal.SIGKILL)
        wait_until_gone([process])


@pytest.mark.study
def test_a_study_sends_fmu_model_and_memory_files_to_dask(cluster, tmp_path):
    (memory := tmp_path / "learnt.json").write_text(as_file("Learner", 1, '{"lessons": 7}'))
    model = shutil.copy(shipped_models()["rd-column-fitted-arx"], tmp_path / "model.toml")
    column = shipped("rd-column-nlgpc", clock={"duration": 200})
    column["controllers"][0]["model"] = model
    learner = {"name": "learner", "law": f"{USER_CODE}:Learner", "memory": memory}
    cases = {
        "fmu": {"plant": {"model": fmus.build(2, tmp_path)}, "clock": {"duration": 20}},
        "memory": cascade() | {"controllers": [learner]},
        "model": column,
    }
    here = SerialCaseRunner().run(cases)

    def take_the_files_away():
        for path in (memory, model, cases["fmu"]["plant"]["model"]):
            path.unlink(missing_ok=True)

    with closing(DaskExecutor(cluster.address, print)) as workers:
        submit = workers.submit
        workers.submit = lambda task, bundle: take_the_files_away() or submit(task, bundle)
        there = ParallelCaseRunner(workers).run(cases)
    assert list(there) == list(here)
    assert there["memory"]["heater"][0] == 37
    for name in cases:
        assert there[name].status == "completed"
        assert_same_samples(there[name], here[name])


@pytest.mark.study
def test_a_soak_is_spread_stopped_in_order_and_fails_with_a_worker(project, plantloop, cluster):
    options = ["--loops", 2, "--seconds", 600, "--set", "clock.speed=100", "--out", "out"]
    command = plantloop("soak", "own/held.toml", *options, "--scheduler", cluster.address)
    wait_until(lambda: "running" in command.stderr and len(project.visits()) >= 2, "both loops")
    victims = psutil.Process(cluster.workers[0].pid).children(recursive=True)
    assert len(victims) == 3
    cluster.kill(cluster.workers[0].pid)
    wait_until_gone(victims)
    command.send_signal(signal.SIGINT)
    assert command.wait() == 1
    result = json.loads((project.path / "out/soak.json").read_bytes())
    lost, good = sorted(result["loops"], key=lambda loop: loop["samples"])
    assert (lost["breaches"], good["breaches"]) == (1, 0)
    assert "is gone" in result["checks"]["processes"]["examples"][0]
    folder = project.path / "out" / good["folder"]
    assert read_summary(folder)["samples"] == good["samples"] > 0
    assert f'"{project.path}/own/sweep_law.py:Held"' in (folder / "scenario.toml").read_text()


@pytest.mark.study
def test_a_scheduler_that_is_not_there_or_dies_is_one_clear_error(project, plantloop, tmp_path):
    with reserved_endpoint() as nowhere:
        command = plantloop(*SWEEP, "--scheduler", nowhere.removeprefix("opc."), "--out", "out")
        assert command.wait() == 2
    assert command.stderr.startswith("error: no Dask scheduler answers at")
    assert not (tmp_path / "out").exists()

    with ExitStack() as stack:
        cluster = Cluster(tmp_path, stack)
        command = plantloop(*SWEEP, "--scheduler", cluster.address, "--out", "out")
        wait_until(lambda: "waiting for a worker" in command.stderr)
        cluster.scheduler.kill()
        assert command.wait(200) == 1
    assert "error: lost the Dask scheduler" in command.stderr
    assert "Traceback" not in command.stderr
    assert "sweep --resume out" in command.stdout
