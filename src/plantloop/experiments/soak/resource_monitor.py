"""Takes readings of a loop's processes."""

import sys
from contextlib import suppress

import psutil

from plantloop.experiments.soak.leak_check import ResourceReading, ResourceUsage

_OPEN_FILES = "num_handles" if sys.platform == "win32" else "num_fds"


class ResourceMonitor:
    """Follows processes until they end.

    Attributes:
        usages: One for each process that it was ever given.
    """

    def __init__(self) -> None:
        self.usages: list[ResourceUsage] = []
        self._running: dict[int, tuple[psutil.Process, ResourceUsage]] = {}

    def follow(self, name: str, pid: int) -> None:
        """Include a process in the readings from now on."""
        if pid not in self._running:
            with suppress(psutil.Error):
                self._running[pid] = (psutil.Process(pid), usage := ResourceUsage(name, pid))
                self.usages.append(usage)

    def read(self, seconds: float) -> None:
        """Take a reading of each running process, at so many seconds into the soak."""
        for pid, (process, usage) in list(self._running.items()):
            try:
                with process.oneshot():
                    resident = process.memory_info().rss
                    cpu = process.cpu_times()
                    files = getattr(process, _OPEN_FILES)()
            except psutil.Error:
                resident = 0
            if not resident:  # it has ended, and may not have been reaped yet
                del self._running[pid]
                continue
            figures = (seconds, resident / 1e6, cpu.user + cpu.system)
            time, megabytes, cpu_seconds = (round(figure, 3) for figure in figures)
            usage.readings.append(ResourceReading(time, megabytes, cpu_seconds, files))
