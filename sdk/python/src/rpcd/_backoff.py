"""The pauses between attempts to connect."""

import random
import time

FIRST_PAUSE, _LONGEST_PAUSE = 0.025, 2.0
_LASTING = 1.0


class Backoff:
    """Pauses start over only once a connection has lasted, so a daemon that accepts and hangs up
    is not hammered. The jitter spreads a crowd.
    """

    def __init__(self) -> None:
        self._longest = self._pause = self._ended = 0.0
        self._connected = False

    def remaining(self) -> float:
        """Return how long the next attempt must wait."""
        since = time.monotonic() - self._ended
        if self._connected and since > _LASTING:
            self._longest = self._pause = 0.0
        return max(0.0, self._pause - since)

    def record(self, *, connected: bool) -> None:
        self._longest = min(self._longest * 2 or FIRST_PAUSE, _LONGEST_PAUSE)
        self._pause = self._longest * random.uniform(0.5, 1)
        self._ended, self._connected = time.monotonic(), connected
