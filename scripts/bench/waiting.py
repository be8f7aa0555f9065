"""How long a client waits by each way of resolving. Distances are simulated by relays on loopback."""

import asyncio
import contextlib
import time
from argparse import Namespace
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import dns.asyncquery
import dns.message

from hdns.handles import Handle
from hdns.sources.native import ServiceSource
from scripts.bench.results import Results
from tests.support.handle_server import HandleServer
from tests.support.local import record
from tests.support.programs import free_port
from tests.support.server import name_of, serve, texts
from tests.support.unbound import unbound

NEAR, FAR = 0.005, 0.150  # round trips, in seconds
# From the client to the proxy, and from anywhere to the Handle service. The resolver is always near.
SETTINGS = {
    "everything near": (NEAR, NEAR),
    "proxy near, service far": (NEAR, FAR),
    "all far apart": (FAR, FAR),
}
URL = b"https://repo.example.org/object"


class UdpRelay(asyncio.DatagramProtocol):
    def __init__(self, target: int, round_trip: float) -> None:
        self._target, self._delay = ("127.0.0.1", target), round_trip / 2
        self._client: tuple[str, int] | None = None  # queries come one at a time

    def connection_made(self, transport: asyncio.DatagramTransport) -> None:
        self._transport = transport

    def datagram_received(self, data: bytes, sender: tuple[str, int]) -> None:
        if sender != self._target:
            self._client = sender
        receiver = self._client if sender == self._target else self._target
        asyncio.get_running_loop().call_later(self._delay, self._transport.sendto, data, receiver)


async def relay(stack: contextlib.AsyncExitStack, target: int, round_trip: float) -> int:
    port = free_port()
    transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
        partial(UdpRelay, target, round_trip), ("127.0.0.1", port)
    )
    stack.callback(transport.close)
    return port


async def tcp_relay(stack: contextlib.AsyncExitStack, target: int, round_trip: float) -> int:
    """For one request and its response. Loopback connects at once, so the handshake's trip is added."""

    async def forward(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        request = await reader.readuntil(b"\r\n\r\n")
        await asyncio.sleep(round_trip * 1.5)
        response = await exchange(target, request)
        await asyncio.sleep(round_trip / 2)
        writer.write(response)
        writer.close()

    return await listen(stack, forward)


async def proxy(stack: contextlib.AsyncExitStack, service: int) -> int:
    """The least that a Handle proxy does: a cache, the native protocol and a redirect, without TLS."""
    source, cache = ServiceSource("127.0.0.1", service), {}

    async def redirect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        handle = Handle((await reader.readuntil(b"\r\n\r\n")).split()[1][1:].decode())
        if handle not in cache:
            cache[handle] = await source.fetch(handle)
        writer.write(b"HTTP/1.1 302 Found\r\nLocation: %b\r\n\r\n" % cache[handle].values[0].data)
        writer.close()

    return await listen(stack, redirect)


async def listen(stack: contextlib.AsyncExitStack, handler: Callable[..., Awaitable[None]]) -> int:
    server = await stack.enter_async_context(await asyncio.start_server(handler, "127.0.0.1", 0))
    return server.sockets[0].getsockname()[1]


async def exchange(port: int, request: bytes) -> bytes:
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with contextlib.closing(writer):
        writer.write(request)
        return await reader.read()


async def measure(setting: str, count: int, folder: Path, results: Results) -> None:
    to_proxy, to_service = SETTINGS[setting]
    handles = [Handle(f"21.T11996/object-{number}") for number in range(count + 1)]
    async with contextlib.AsyncExitStack() as stack:
        service = stack.enter_context(HandleServer([record(str(one), URL=URL.decode()) for one in handles]))
        hdns = stack.enter_context(serve(folder / "beside", None, f"upstream = '{service.url}'"))
        resolver = stack.enter_context(
            unbound(folder, {"handle.pid.": await relay(stack, hdns.port, to_service)})
        )
        dns_port = await relay(stack, resolver, NEAR)
        http_port = await tcp_relay(
            stack, await proxy(stack, await relay(stack, service.port, to_service)), to_proxy
        )
        native = ServiceSource("127.0.0.1", await relay(stack, service.port, to_service))

        async def by_native(handle: Handle) -> bytes:
            return (await native.fetch(handle)).values[0].data

        async def by_http(handle: Handle) -> bytes:
            return await exchange(http_port, f"GET /{handle} HTTP/1.1\r\nHost: proxy\r\n\r\n".encode())

        async def by_dns(handle: Handle) -> bytes:
            query = dns.message.make_query(name_of(handle), "TXT")
            return texts(await dns.asyncquery.udp(query, "127.0.0.1", 10, dns_port))[0]

        for handle in handles:
            for way, resolve in (("native", by_native), ("HTTP proxy", by_http), ("DNS", by_dns)):
                for state in ("uncached", "cached"):
                    began = time.monotonic()
                    assert URL in await resolve(handle)
                    if handle != handles[0]:  # that one taught everyone where the prefix is
                        results.add(
                            setting, f"{way}, {state}", {"wait, ms": (time.monotonic() - began) * 1000}
                        )


def waiting(options: Namespace, folder: Path, results: Results) -> None:
    for setting in SETTINGS:
        asyncio.run(measure(setting, options.rounds * 3, folder, results))
