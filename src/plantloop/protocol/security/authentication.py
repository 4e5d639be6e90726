"""Checks user names and passwords off the event loop, and slows down guessing."""

import asyncio
import hmac
import secrets
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from weakref import WeakValueDictionary

from plantloop.core.backoff import backoff_delay
from plantloop.core.errors import PlantloopError
from plantloop.protocol.security.passwords import verify_password
from plantloop.protocol.security.users import User, read_users

MAX_TRIES_WITHOUT_PAUSE = 3
MAX_PAUSE = 60.0

_MAX_REMEMBERED = 1000
_MAX_NAME = 100


class LoginError(PlantloopError):
    """A login is refused. The message is fit to show to whoever tried."""


class LoginChecker:
    """Checks logins against a users file, which it reads anew each time.

    After three wrong passwords for one name from one source, that pair is refused unchecked for
    1 s, then 2 s, and so on up to a minute. The same user at another source is not delayed, so
    nobody can lock a controller out by guessing passwords under its name.
    """

    def __init__(self, users: Path, clock: Callable[[], float] = time.monotonic) -> None:
        self._users = users
        self._clock = clock
        # One hash at a time bounds the memory and the processor time that guessing can take.
        self._worker = ThreadPoolExecutor(1, "passwords")
        self._source_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._failures: dict[tuple[str, str], tuple[int, float]] = {}
        self._secret = secrets.token_bytes(32)
        self._verified: dict[str, bytes] = {}

    async def check(self, name: str, password: str, source: str) -> User:
        """Return the user's entry. ``source`` tells senders apart, as by their address.

        Raises:
            LoginError: The name or the password is wrong, or the sender must wait.
            InputError: The users file is damaged.
        """
        # A source has one place in the queue, however many connections it opens.
        async with self._source_locks.setdefault(source, asyncio.Lock()):
            return await asyncio.get_running_loop().run_in_executor(
                self._worker, self._check, name[:_MAX_NAME], password, source
            )

    def _check(self, name: str, password: str, source: str) -> User:
        failures, not_before = self._failures.get((source, name), (0, 0.0))
        if failures and (wait := not_before - self._clock()) > 0:
            raise LoginError(f"too many wrong passwords; try again in {int(wait) + 1} s")
        user = read_users(self._users).get(name)
        hashed = None if user is None else user.password_hash
        # A password that was verified once is not hashed again, so a controller reconnects at once.
        proof = hmac.digest(self._secret, f"{hashed}{password}".encode(errors="replace"), "sha256")
        known = hmac.compare_digest(proof, self._verified.get(name, b""))
        is_right = known or verify_password(password, hashed)
        self._failures.pop((source, name), None)
        if is_right and user is not None:
            self._verified[name] = proof
            return user
        retries = failures + 1 - MAX_TRIES_WITHOUT_PAUSE
        pause = 0.0 if retries < 0 else backoff_delay(retries, 1.0, MAX_PAUSE)
        self._failures[source, name] = (failures + 1, self._clock() + pause)
        if len(self._failures) > _MAX_REMEMBERED:
            del self._failures[next(iter(self._failures))]
        raise LoginError("the user name or the password is wrong")
