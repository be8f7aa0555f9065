"""Asking a DNS server through dnspython's stub resolver, which retries, and turns to TCP when told to."""

import contextlib
import os
import ssl
from collections.abc import Iterator
from typing import Any, TypeVar, cast
from urllib.parse import urlsplit

import dns.asyncquery
import dns.asyncresolver
import dns.edns
import dns.exception
import dns.flags
import dns.message
import dns.nameserver
import dns.query
import dns.rcode
import dns.resolver

from hdns.addresses import Endpoint
from hdns.client.errors import NotServedError
from hdns.client.replies import Question
from hdns.errors import InvalidError, UnreachableError
from hdns.text import excerpt, printable, without_passwords

R = TypeVar("R", bound=dns.resolver.BaseResolver)
CaFile = str | os.PathLike[str] | None

RESOLV_CONF = "/etc/resolv.conf"
UDP_PAYLOAD = 1232
TLS_PORT = 853


class _TlsNameserver(dns.nameserver.DoTNameserver):
    """dnspython's own reads all trusted certificates again for each query."""

    def __init__(self, endpoint: Endpoint, hostname: str, context: ssl.SSLContext) -> None:
        super().__init__(endpoint.host, endpoint.port, hostname)
        self._options: Any = {"port": self.port, "server_hostname": hostname, "ssl_context": context}

    def query(self, request: dns.message.Message, timeout: float, *_: Any, **__: Any) -> dns.message.Message:
        return dns.query.tls(request, self.address, timeout, **self._options)

    async def async_query(
        self, request: dns.message.Message, timeout: float, *_: Any, **__: Any
    ) -> dns.message.Message:
        return await dns.asyncquery.tls(request, self.address, timeout, **self._options)


def parse_server(server: str, ca_file: CaFile = None) -> dns.nameserver.Nameserver:
    """Read `ADDR:PORT`, `tls://ADDR:PORT#NAME` or `https://HOST/PATH`."""
    scheme, _, rest = server.partition("://")
    if not rest:
        return dns.nameserver.Do53Nameserver(*Endpoint.parse(server))
    if scheme == "tls":
        address, _, hostname = rest.partition("#")
        endpoint = Endpoint.parse(address.removesuffix("/"), TLS_PORT)
        # With no name at all, dnspython would accept a certificate made out to anyone.
        return _TlsNameserver(endpoint, hostname or endpoint.host, _tls_context(ca_file, ["dot"]))
    if scheme == "https" and is_web_url(server):
        if not dns.query.have_doh:
            raise InvalidError("DNS over HTTPS needs the doh extra of hdns: pip install 'dnspython[doh]'")
        url = server if urlsplit(server).path else f"{server}/dns-query"
        return dns.nameserver.DoHNameserver(url, verify=cast(Any, _tls_context(ca_file, None)))
    raise InvalidError(
        f"{excerpt(without_passwords(server))} is not a DNS server: "
        "give ADDR:PORT, tls://ADDR:PORT#NAME or https://HOST/PATH"
    )


def is_web_url(text: str) -> bool:
    try:
        url = urlsplit(text)
        return url.scheme in ("http", "https") and bool(url.hostname) and url.port != 0
    except ValueError:
        return False


def make_resolver(kind: type[R], server: str | None, ca_file: CaFile, timeout: float) -> R:
    if ca_file and not (server or "").startswith(("tls://", "https://")):
        raise InvalidError("a CA file needs a tls:// or https:// server")
    try:
        resolver = kind(RESOLV_CONF, configure=server is None)
    except (dns.exception.DNSException, ValueError) as error:
        raise UnreachableError(f"the system has no usable resolver ({error}): name a server") from None
    if server is not None:
        resolver.nameservers = [parse_server(server, ca_file)]
    resolver.use_edns(payload=UDP_PAYLOAD)
    resolver.set_flags(dns.flags.RD | dns.flags.AD)  # RFC 6840 5.7: "tell me whether you validated"
    resolver.lifetime = timeout
    resolver.timeout = timeout * 0.4  # time to send a lost datagram twice more
    return resolver


def ask(resolver: dns.resolver.Resolver, question: Question) -> dns.message.QueryMessage:
    with _explaining_failure():
        try:
            return resolver.resolve(*question, raise_on_no_answer=False).response
        except dns.resolver.NXDOMAIN as denial:
            return _response(denial, question)


async def ask_async(resolver: dns.asyncresolver.Resolver, question: Question) -> dns.message.QueryMessage:
    with _explaining_failure():
        try:
            return (await resolver.resolve(*question, raise_on_no_answer=False)).response
        except dns.resolver.NXDOMAIN as denial:
            return _response(denial, question)


def _response(denial: dns.resolver.NXDOMAIN, question: Question) -> dns.message.QueryMessage:
    response: dns.message.QueryMessage = denial.kwargs["responses"][question.name]
    return response


@contextlib.contextmanager
def _explaining_failure() -> Iterator[None]:
    try:
        yield
    except dns.exception.DNSException as error:
        attempts = error.kwargs.get("errors", ())
        reasons = dict.fromkeys(_reason(*attempt) for attempt in attempts)
        rcodes = {None if response is None else response.rcode() for *_, response in attempts}
        kind = NotServedError if rcodes == {dns.rcode.REFUSED} else UnreachableError
        raise kind(printable(without_passwords("; ".join(reasons) or str(error)))) from None


def _reason(server: str, _tcp: bool, _port: int, fault: object, response: dns.message.Message | None) -> str:
    server = server.removeprefix("Do53:").removeprefix("DoT:")
    if response is not None:
        details = [f" ({one.to_text()})" for one in response.options if isinstance(one, dns.edns.EDEOption)]
        return f"{server} answered {fault}{''.join(details)}"
    if isinstance(fault, dns.exception.Timeout):
        return f"{server} did not answer in time"
    first_line = str(fault).partition("\n")[0]  # an HTTP error goes on with the whole page
    return f"{server}: {first_line or type(fault).__name__}"


def _tls_context(ca_file: CaFile, protocols: list[str] | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InvalidError(f"cannot read certificates from {ca_file}: {error.strerror}") from None
    if protocols:
        context.set_alpn_protocols(protocols)
    return context
