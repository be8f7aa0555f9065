"""Transaction signatures (RFC 8945)."""

import struct
from collections.abc import Mapping
from typing import Any

import dns.exception
import dns.name
import dns.rcode
import dns.tsig

from hdns.authority import wire
from hdns.authority.query import Signature

_MAX_MAC = 64


class Transaction:
    """Checks a signed query, then signs each message of the reply to it."""

    def __init__(
        self, packet: bytes, signature: Signature, keys: Mapping[dns.name.Name, dns.tsig.Key], now: float
    ) -> None:
        self._signature = signature
        self._key = keys.get(signature.key_name)
        self._context: Any = None
        self.error = self._check(packet, int(now))

    @property
    def key(self) -> dns.tsig.Key | None:
        """The key that the asker has proved to hold."""
        return None if self.error else self._key

    @property
    def size(self) -> int:
        """The most that `sign` adds."""
        names = self._signature.key_name, self._signature.rdata.algorithm
        return sum(len(name.to_digestable()) for name in names) + 32 + (_MAX_MAC if self._key else 0)

    def sign(self, message: bytes, now: float) -> bytes:
        asked = self._signature.rdata
        rdata = asked.replace(mac=b"", error=self.error, other=b"")
        if self.error == dns.rcode.BADTIME:  # signed with the asker's time, so that it can verify ours
            rdata, now = rdata.replace(other=int(now).to_bytes(6)), asked.time_signed
        if self.error not in (dns.rcode.BADKEY, dns.rcode.BADSIG):
            rdata, self._context = dns.tsig.sign(
                message, self._key, rdata, int(now), asked.mac, self._context, True
            )
        data = rdata.to_wire() or b""
        record = self._signature.key_name.to_digestable() + struct.pack(
            "!HHIH", wire.TSIG, wire.ANY, 0, len(data)
        )
        additionals = int.from_bytes(message[10:12]) + 1
        return message[:10] + additionals.to_bytes(2) + message[12:] + record + data

    def _check(self, packet: bytes, now: int) -> dns.rcode.Rcode:
        signature = self._signature
        if not self._key or self._key.algorithm != signature.rdata.algorithm:
            return dns.rcode.BADKEY
        # The time is checked here, after the MAC as the RFC orders: not every dnspython does so.
        signed_at = signature.rdata.time_signed
        try:
            dns.tsig.validate(
                packet, self._key, signature.key_name, signature.rdata, signed_at, b"", signature.start
            )
        except dns.exception.DNSException:
            return dns.rcode.BADSIG
        return dns.rcode.BADTIME if abs(now - signed_at) > signature.rdata.fudge else dns.rcode.NOERROR
