"""The recorded results, a source that holds records in memory, and ways to run any source."""

import asyncio
import json

from hdns.formats.handle_json import record_from_json
from hdns.handles import Handle, Record, Value, fold
from tests.support.paths import LAB


def recorded_result(exchange):
    """The handle that an exchange asked for, and the reference client's record or None."""
    recording = json.loads((LAB / "exchanges" / f"{exchange}.json").read_bytes())
    result = recording["result"]
    record = None if result["responseCode"] == 100 else record_from_json({"values": []} | result)
    return Handle(recording["ask"]["handle"]), record


def url_record(handle, url="https://example.org/", ttl=86_400):
    return Record(Handle(handle), (Value(1, "URL", url.encode(), ttl),))


class MemorySource:
    """Set `error` to fail, or clear `gate` to hang."""

    applies_templates = False

    def __init__(self, *records):
        self.records = {record.handle: record for record in records}
        self.asked = []
        self.error = None
        self.closed = False
        self.gate = asyncio.Event()
        self.gate.set()

    async def fetch(self, handle):
        self.asked.append(str(handle))
        await self.gate.wait()
        if self.error:
            raise self.error
        return self.records.get(handle)

    async def list_handles(self, prefix):
        for handle in list(self.records):
            if fold(handle.prefix) == fold(prefix):
                yield Handle(handle.folded.upper().decode())

    async def close(self):
        self.closed = True


def using(source, act):
    """Await `act(source)` in a loop of its own, and close the source."""

    async def run():
        try:
            return await act(source)
        finally:
            await source.close()

    return asyncio.run(run())


def fetch_all(source, *handles):
    turns = asyncio.Semaphore(16)  # or the last would spend its time-out waiting for the others

    async def fetch(handle):
        async with turns:
            return await source.fetch(Handle(str(handle)))

    return using(source, lambda _: asyncio.gather(*map(fetch, handles)))


def list_all(source, prefix):
    async def collect(_):
        return [handle async for handle in source.list_handles(prefix)]

    return using(source, collect)
