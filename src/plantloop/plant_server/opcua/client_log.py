"""Client events for the run's record, rate-limited so that no client can flood it."""

from collections.abc import Callable

from plantloop.plant_server.engine.process_image import ProcessImage
from plantloop.plant_server.scan_loop import now

MAX_A_MINUTE = 10


class ClientLog:
    """Records up to ten warnings of each kind a minute, and then one that counts the rest."""

    def __init__(
        self, process: ProcessImage, publish: Callable[[], None], clock: Callable[[], float] = now
    ) -> None:
        self._process = process
        self._publish = publish
        self._clock = clock
        self._minutes: dict[str, tuple[float, int]] = {}

    def warn(self, kind: str, message: str) -> None:
        """Record a warning, or only count it if this minute's limit is reached."""
        self.log_suppressed()
        since, count = self._minutes.get(kind, (self._clock(), 0))
        self._minutes[kind] = (since, count + 1)
        if count < MAX_A_MINUTE:
            self._log_warning(kind, message)

    def log_login(self, who: str, certificate: str) -> None:
        """Record a login, which is not rate-limited."""
        self._process.log_event("debug", "login", "", f"{who} logged in with {certificate}")

    def log_suppressed(self) -> None:
        """Record the number of suppressed warnings of each minute that is over."""
        for kind, (since, count) in list(self._minutes.items()):
            if self._clock() - since >= 60:
                del self._minutes[kind]
                if count > MAX_A_MINUTE:
                    suppressed = f"{count - MAX_A_MINUTE} more events '{kind}'"
                    self._log_warning(kind, f"{suppressed} in a minute were not recorded")

    def _log_warning(self, kind: str, message: str) -> None:
        self._process.log_event("warning", kind, "", message)
        self._publish()
