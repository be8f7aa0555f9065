"""Working on many items at once, with results in input order."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

CONCURRENCY = 32
_READ_AHEAD = 1024  # the others carry on this far while one item waits for a time-out


def in_order(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    pending: deque[Future[R]] = deque()
    pool = ThreadPoolExecutor(CONCURRENCY, "hdns")
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            while pending and (len(pending) >= _READ_AHEAD or pending[0].done()):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


async def in_order_async(work: Callable[[T], Awaitable[R]], items: Iterable[T]) -> AsyncIterator[R]:
    async def in_turn(item: T) -> R:
        async with turns:
            return await work(item)

    pending: deque[asyncio.Task[R]] = deque()
    turns = asyncio.Semaphore(CONCURRENCY)
    try:
        for item in items:
            pending.append(asyncio.create_task(in_turn(item)))
            if len(pending) >= _READ_AHEAD:
                yield await pending.popleft()
        while pending:
            yield await pending.popleft()
    finally:
        for task in pending:
            task.cancel()
