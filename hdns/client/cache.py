"""Whole records, kept for their TTL. Never single pages, which could be of different ages."""

import threading
import time
from collections.abc import Callable, Hashable

from cachetools import TLRUCache

from hdns.client.lookup import Outcome

MAX_BYTES = 32 << 20
MAX_TTL = 86_400
_OVERHEAD = 200  # roughly what Python spends on one object


class Cache:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._lock = threading.Lock()
        self._outcomes: TLRUCache[Hashable, Outcome] = TLRUCache(MAX_BYTES, _expiry, clock, _size)

    def get(self, key: Hashable) -> Outcome | None:
        with self._lock:
            return self._outcomes.get(key)

    def put(self, key: Hashable, outcome: Outcome) -> None:
        if _size(outcome) <= MAX_BYTES:
            with self._lock:
                self._outcomes[key] = outcome


def _expiry(_key: Hashable, outcome: Outcome, now: float) -> float:
    return now + min(outcome.ttl, MAX_TTL)


def _size(outcome: Outcome) -> int:
    values = outcome.record.values if outcome.record else ()
    return 4 * _OVERHEAD + sum(_OVERHEAD + len(value.type) + len(value.data) for value in values)
