"""Remembering look-ups, and making only one however many callers wait for it."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

from cachetools import TLRUCache

T = TypeVar("T")


class Found(NamedTuple, Generic[T]):
    value: T
    ttl: float
    size: int = 1


class Memo(Generic[T]):
    def __init__(self, max_size: int = 1) -> None:
        self._cache: TLRUCache[Hashable, Found[T]] = TLRUCache(
            max_size, lambda _, found, now: now + found.ttl, time.monotonic, lambda found: found.size
        )
        self._pending: dict[Hashable, asyncio.Task[T]] = {}

    def peek(self, key: Hashable = None) -> T | None:
        found = self._cache.get(key)
        return found.value if found else None

    async def get(self, look_up: Callable[[], Coroutine[Any, Any, Found[T]]], key: Hashable = None) -> T:
        if found := self._cache.get(key):
            return found.value
        if key not in self._pending:
            self._pending[key] = asyncio.create_task(self._remember(key, look_up))
            self._pending[key].add_done_callback(lambda _: self._forget(key))
        return await asyncio.shield(self._pending[key])  # one caller that gives up must not fail the rest

    async def close(self) -> None:
        for task in self._pending.values():
            task.cancel()
        await asyncio.gather(*self._pending.values(), return_exceptions=True)

    async def _remember(self, key: Hashable, look_up: Callable[[], Coroutine[Any, Any, Found[T]]]) -> T:
        self._cache[key] = found = await look_up()
        return found.value

    def _forget(self, key: Hashable) -> None:
        task = self._pending.pop(key)
        if not task.cancelled():
            task.exception()  # or asyncio logs it, when every caller has given up
