"""A primary's duties, which one worker carries: true serials, and NOTIFY (RFC 1996)."""

import asyncio
import ipaddress
import logging
from collections.abc import Iterable

import dns.asyncquery
import dns.exception
import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import dns.rdatatype

from hdns.addresses import Endpoint
from hdns.authority.transfer import catch_up
from hdns.errors import HdnsError
from hdns.server.loading import ZoneSetup
from hdns.server.service import Service
from hdns.server.tasks import Tasks
from hdns.store import Store
from hdns.store.reader import Reader

log = logging.getLogger(__name__)

POLL_SECONDS = 0.1
# Every worker must serve a serial before a secondary hears of it. This also folds a burst into one NOTIFY.
SETTLE_SECONDS = 0.25
FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 0.25, 30.0
REPLY_SECONDS = 1.0
MAX_EXCHANGES = 32


def settle_serial(store: Store, zones: Iterable[ZoneSetup], at_least: int = 0) -> int:
    """Raise the store's serial if these zones' settings are new to it, or if it is below `at_least`."""
    zones = list(zones)
    at_least = max(at_least, *(zone.least_serial for zone in zones))
    return store.settle_serial(dict(zone.settings for zone in zones), at_least, wait=POLL_SECONDS)


class Primary:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._tasks = Tasks()
        self._exchanges = asyncio.Semaphore(MAX_EXCHANGES)
        self._highest = dict.fromkeys(service.readers, 0)  # ever seen, here or at a secondary
        for db, reader in service.readers.items():
            zones = [
                zone for zone in service.setup.zones if zone.config.db == db and not zone.config.upstream
            ]
            self._tasks.start(self._keep_serial(db, reader, zones))
            for zone in zones:
                for target in zone.config.notify if not zone.transfer_obstacle else ():
                    self._tasks.start(self._keep_notified(zone, reader, Endpoint.parse(target)))

    def stop(self) -> None:
        self._tasks.cancel()

    async def _keep_serial(self, db: str, reader: Reader, zones: list[ZoneSetup]) -> None:
        settled = None  # the opening of the store for which that was done
        while True:
            await asyncio.sleep(SETTLE_SECONDS)
            self._highest[db] = max(self._highest[db], reader.highest_serial)
            if reader.failure or (settled == reader.openings and reader.serial >= self._highest[db]):
                continue
            openings = reader.openings
            try:
                await asyncio.to_thread(settle_serial, reader.store, zones, self._highest[db])
            except HdnsError as error:
                log.warning("cannot raise the serial yet: %s", error)
                await asyncio.sleep(REPLY_SECONDS)
            else:
                settled = openings

    async def _keep_notified(self, zone: ZoneSetup, reader: Reader, target: Endpoint) -> None:
        acknowledged, delay = None, FIRST_RETRY_SECONDS
        while True:
            while reader.failure or reader.serial == acknowledged:
                await asyncio.sleep(POLL_SECONDS)
            serial = reader.serial
            await asyncio.sleep(SETTLE_SECONDS)
            try:
                async with self._exchanges:
                    await self._notify(zone, target)
                    await self._overtake(zone, reader, target)
            except (OSError, dns.exception.DNSException, HdnsError) as error:
                log.warning(
                    "NOTIFY for %s to %s failed, and will be sent again: %s", zone.apex, target, error
                )
                for _ in range(int(delay / POLL_SECONDS)):
                    if reader.serial == serial:  # a new change does not wait
                        await asyncio.sleep(POLL_SECONDS)
                delay = min(delay * 2, LAST_RETRY_SECONDS)
            else:
                acknowledged, delay = serial, FIRST_RETRY_SECONDS

    async def _notify(self, zone: ZoneSetup, target: Endpoint) -> None:
        message = _soa_query(zone)
        message.flags |= dns.flags.AA
        message.set_opcode(dns.opcode.NOTIFY)
        reply = await dns.asyncquery.udp(
            message, target.host, REPLY_SECONDS, target.port, self._source(target), ignore_unexpected=True
        )
        if reply.rcode():
            raise HdnsError(f"it answered {dns.rcode.to_text(reply.rcode())}")

    async def _overtake(self, zone: ZoneSetup, reader: Reader, target: Endpoint) -> None:
        """A secondary that is ahead has its serial from before a restore, and would ignore us for ever."""
        if zone.config.secondaries_sign:  # a signer keeps serials of its own
            return
        try:
            # By TCP, since a forged answer would move the serial.
            reply = await dns.asyncquery.tcp(
                _soa_query(zone), target.host, REPLY_SECONDS, target.port, self._source(target)
            )
        except (OSError, EOFError, dns.exception.DNSException):
            return
        if zone.access.key and not reply.had_tsig:
            return
        for rrset in reply.answer if reply.flags & dns.flags.AA else ():
            if rrset.rdtype == dns.rdatatype.SOA:
                theirs = catch_up(reader.serial, rrset[0].serial)
                self._highest[zone.config.db] = max(self._highest[zone.config.db], theirs)

    def _source(self, target: Endpoint) -> str | None:
        """An address that we listen on, since that is how a secondary knows its primary."""
        theirs = ipaddress.ip_address(target.host)
        for endpoint in self._service.setup.server.endpoints:
            own = ipaddress.ip_address(endpoint.host)
            if (
                own.version == theirs.version
                and not own.is_unspecified
                and own.is_loopback == theirs.is_loopback
            ):
                return endpoint.host
        return None


def _soa_query(zone: ZoneSetup) -> dns.message.Message:
    message = dns.message.make_query(zone.apex, "SOA", flags=0)
    if zone.access.key:
        message.use_tsig(zone.access.key)
    return message
