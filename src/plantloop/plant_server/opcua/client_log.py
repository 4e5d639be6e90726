"""Records what clients do wrong, but lets none of them flood the record."""

from collections.abc import Callable

from plantloop.plant_server.engine.process_image import ProcessImage
from plantloop.plant_server.scan_loop import now

MAX_A_MINUTE = 10


class ClientLog:
    """Makes up to ten warnings of each kind a minute, and then one that counts the rest."""

    def __init__(
        self, process: ProcessImage, publish: Callable[[], None], clock: Callable[[], float] = now
    ) -> None:
        self._process = process
        self._publish = publish
        self._clock = clock
        self._minutes: dict[str, tuple[float, int]] = {}

    def warn(self, kind: str, message: str) -> None:
        self.sum_up()
        since, count = self._minutes.get(kind, (self._clock(), 0))
        self._minutes[kind] = (since, count + 1)
        if count < MAX_A_MINUTE:
            self._note(kind, message)

    def log_in(self, who: str, certificate: str) -> None:
        self._process.log_event("debug", "login", "", f"{who} logged in with {certificate}")

    def sum_up(self) -> None:
        """Close each minute that is over."""
        for kind, (since, count) in list(self._minutes.items()):
            if self._clock() - since >= 60:
                del self._minutes[kind]
                if count > MAX_A_MINUTE:
                    more = count - MAX_A_MINUTE
                    self._note(kind, f"{more} more events '{kind}' in a minute were not recorded")

    def _note(self, kind: str, message: str) -> None:
        self._process.log_event("warning", kind, "", message)
        self._publish()
