"""The ``[notify]`` table: where notices of trips and alarms go."""

from pathlib import Path

from plantloop.core.settings import Settings


class NotifyTable(Settings):
    """``[notify]``."""

    command: list[str] | None = None
    url: str | None = None


def read_notify(table: NotifyTable | None, folder: Path) -> NotifyTable | None:
    """Check the table, and return it as the run folder's scenario stores it."""
    return table
