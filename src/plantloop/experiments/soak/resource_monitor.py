"""Takes readings of a loop's processes."""

import sys
from contextlib import suppress

import psutil

from plantloop.experiments.soak.leak_check import ResourceReading, ResourceUsage


class ResourceMonitor:
    """Follows processes until they end.

    Attributes:
        usages: One for each process that it was ever given.
    """

    def __init__(self) -> None:
        self.usages: list[ResourceUsage] = []
        self._living: dict[int, tuple[psutil.Process, ResourceUsage]] = {}

    def follow(self, name: str, pid: int) -> None:
        if pid not in self._living:
            with suppress(psutil.Error):
                self._living[pid] = (psutil.Process(pid), usage := ResourceUsage(name, pid))
                self.usages.append(usage)

    def read(self, seconds: float) -> None:
        for pid, (process, usage) in list(self._living.items()):
            try:
                with process.oneshot():
                    resident, cpu = process.memory_info().rss, process.cpu_times()
                    files = _open_files(process)
            except psutil.Error:
                resident = 0
            if not resident:  # it has ended, and may not have been reaped yet
                del self._living[pid]
                continue
            figures = (seconds, resident / 1e6, cpu.user + cpu.system)
            time, megabytes, cpu_seconds = (round(figure, 3) for figure in figures)
            usage.readings.append(ResourceReading(time, megabytes, cpu_seconds, files))


def _open_files(process: psutil.Process) -> int:
    if sys.platform == "win32":
        return process.num_handles()
    else:  # noqa: RET505 - so that a type checker sees one platform's branch
        return process.num_fds()
