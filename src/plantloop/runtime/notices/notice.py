"""A notice, and its form as JSON."""

import html
import json
import re
import socket
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from plantloop.plant_server.engine.records import Level

FORMAT = 1
END = "finished"
SEVERITY = {
    END: 0,
    "test": 0,
    "record_failed": 1,
    "alarm": 2,
    "lost": 3,
    "trip": 4,
    "server_failed": 5,
    "unconfirmed": 6,
}

_MAX_LISTED = 5
_MAX_LINE = 600
# A chat service acts on a mention, and shows a Markdown link by its label alone.
_ACTIVE_MARKUP = re.compile(r"(?<=@)|(?<=\])(?=\()")


class Notice(NamedTuple):
    """A run event that somebody is to be told of.

    Attributes:
        at: Its ``time.time``.
        position: Its batch, sample and simulated seconds, where they are known.
        status: The run's status, in the notice of its end.
    """

    at: float
    level: Level
    kind: str
    subject: str
    message: str
    position: tuple[int, int, float] | None = None
    status: str | None = None

    @property
    def severity(self) -> int:
        """Its rank; the higher goes first."""
        return SEVERITY[self.kind]


class NoticeBundle(NamedTuple):
    """One delivery: a notice, and those held back that it stands for, the most serious first.

    Attributes:
        held_back: Their number. It includes any that were too many to keep.
    """

    notice: Notice
    others: Sequence[Notice] = ()
    held_back: int = 0

    def as_json(self, scenario: str, folder: str | None) -> bytes:
        """Return one line of ASCII, which a command reads alike in any locale."""
        notice = self.notice
        host = socket.gethostname()
        lines = [f"{scenario} on {host}, {_line(notice)}"]
        if self.held_back:
            lines.append(f"{self.held_back} more held back, the most serious first:")
            lines += [f"- {_line(each)}" for each in self.others[:_MAX_LISTED]]
        plain = "plantloop: " + "\n".join(lines).encode(errors="replace").decode()
        batch, sample, time = notice.position or (None, None, None)
        fields = {
            "format": FORMAT,
            "text": _ACTIVE_MARKUP.sub("\u200b", html.escape(plain, quote=False)),
            "plain": plain,
            "kind": notice.kind,
            "level": notice.level,
            "subject": notice.subject,
            "message": notice.message,
            "status": notice.status,
            "at": datetime.fromtimestamp(notice.at).astimezone().isoformat(timespec="seconds"),
            "batch": batch,
            "sample": sample,
            "time": time,
            "scenario": scenario,
            "host": host,
            "folder": folder,
            "held_back": self.held_back,
        }
        return json.dumps(fields).encode() + b"\n"


def _line(notice: Notice) -> str:
    words = " ".join(notice.message.split())
    words = words if len(words) <= _MAX_LINE else f"{words[:_MAX_LINE]}..."
    return f"{datetime.fromtimestamp(notice.at):%H:%M:%S}: {words}"
