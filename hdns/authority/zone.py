"""One zone's answer to one question (RFC 1034 4.3.2)."""

from collections.abc import Collection
from functools import cache

from hdns.authority import wire
from hdns.authority.contents import Contents, Delegation, Node, ancestors
from hdns.authority.nearest import Asker, Nearest
from hdns.authority.signing import Signer, nsec
from hdns.authority.wire import ANY, CNAME, DS, HEAD, NS, SOA, TXT, URI, RRset, Section
from hdns.authority.zonefile import Records
from hdns.errors import UnreachableError

MAX_CNAME_CHAIN = 16

_HANDLE_TYPES = (TXT, URI, ANY)
_SOA_NUMBERS = 20  # the serial and four times end the RDATA


class Zone:
    """Ordinary records laid over handles. At one name, an ordinary RRset hides a handle's of its type."""

    def __init__(
        self,
        apex: bytes,
        handle_zone: bytes,
        records: Records,
        contents: Contents,
        signer: Signer | None = None,
        nearest: Nearest | None = None,
    ) -> None:
        self.apex, self.handle_zone, self.records = apex, handle_zone, records
        self.contents, self.signer, self.nearest = contents, signer, nearest
        self.apex_key = self.key_of(apex)
        self.ordinary = {self.key_of(name): dict(rrsets) for name, rrsets in records.items()}
        self.cuts = cut_keys(records, apex, handle_zone)
        for key in list(self.ordinary):
            for above in ancestors(key):
                self.ordinary.setdefault(above, {})
        self.ordinary[self.apex_key].update(signer.apex_rrsets if signer else {})
        self.follow_serial()

    def key_of(self, name: bytes) -> bytes:
        return wire.wire_to_key(name, len(name) - len(self.handle_zone))

    def soa(self, serial: int | None) -> RRset:
        written = self.records[self.apex][SOA]
        if not serial:
            return written
        names, numbers = written.rdatas[0][:-_SOA_NUMBERS], written.rdatas[0][-_SOA_NUMBERS:]
        return RRset(SOA, written.ttl, [names + (serial % 2**32).to_bytes(4) + numbers[4:]])

    @property
    def expire(self) -> bytes:
        return self.records[self.apex][SOA].rdatas[0][-8:-4]

    def follow_serial(self) -> None:
        """Call when the contents' serial has changed."""
        soa = self.ordinary[self.apex_key][SOA] = self.soa(self.contents.serial)
        self._negative_ttl = min(soa.ttl, int.from_bytes(soa.rdatas[0][-4:]))  # RFC 2308 3
        self._negative_soa = wire.pack_rrset(b"", RRset(SOA, self._negative_ttl, soa.rdatas))[2:]
        self.plain_denial = cache(self._plain_denial)  # at most two for each length of name

    def answer(self, name: bytes, rdtype: int, dnssec: int, now: float, asker: Asker | None = None) -> bytes:
        signer = self.signer if dnssec else None
        chain: list[tuple[bytes, RRset]] = []
        owner = name
        while True:
            key = self.key_of(owner)
            delegation = self._delegation(key, now) if self.cuts or self.contents.refers else None
            if delegation and not (rdtype == DS and delegation.key == key):
                return self._referral(name, chain, delegation, signer, now)
            node = self._cut_node(delegation) if delegation else self._node(key, rdtype, signer, now)
            rrset = node.rrsets.get(rdtype) if node else None
            if rrset is None:
                rrset = self._other_rrset(owner, node, rdtype, signer, now)
            elif rdtype == URI and self.nearest and node and node.record:
                return self._nearest_copy(name, chain, owner, node, signer, now, asker)
            if rrset is None:
                return self._denial(name, chain, owner, node, signer, dnssec, now)
            chain.append((owner, rrset))
            if rrset.rdtype != CNAME or rdtype in (CNAME, ANY) or not self._can_follow(chain):
                return self._positive(name, chain, node, signer, now, self.contents.keep)
            owner = rrset.rdatas[0]

    def _plain_denial(self, name_length: int, rcode: int) -> bytes:
        head = HEAD.pack(True, rcode, 0, 1, 0, wire.NO_EXTENDED_ERROR, self.contents.keep)
        return head + wire.pointer_to(wire.QUESTION_AT + name_length - len(self.apex)) + self._negative_soa

    def _delegation(self, key: bytes, now: float) -> Delegation | None:
        for above in ancestors(key):
            if above in self.cuts:
                servers = self.ordinary[above][NS]
                return Delegation(above, servers, self._addresses(servers))
        # The zone file's own names, such as its servers', must not depend on a source.
        is_own = any(rdtype != DS for rdtype in self.ordinary.get(key, ()))
        return self.contents.delegation(key, now) if self.contents.refers and not is_own else None

    def _cut_node(self, delegation: Delegation) -> Node:
        """What the parent knows of a zone cut."""
        ds = self.ordinary.get(delegation.key, {}).get(DS)
        return Node({NS: delegation.servers} | ({DS: ds} if ds else {}))

    def _node(self, key: bytes, rdtype: int, signer: Signer | None, now: float) -> Node | None:
        ordinary = self.ordinary.get(key)
        if ordinary and (rdtype in ordinary or CNAME in ordinary or key == self.apex_key):
            return Node(ordinary)
        if self.contents.is_remote and rdtype not in _HANDLE_TYPES:
            node = self._remote_node_for_other_type(
                key, bool(signer or (self.signer and rdtype == wire.NSEC)), now
            )
        else:
            node = self.contents.find(key, now)
        if ordinary is not None:
            node = node or Node({})
            node.rrsets.update(ordinary)
        return node

    def _remote_node_for_other_type(self, key: bytes, needs_types: bool, now: float) -> Node | None:
        """Resolvers ask for A or NS at each ancestor (RFC 9156), and no source can change that answer."""
        if node := self.contents.own_node(key):
            return node
        if not needs_types:
            return Node({})
        try:
            return self.contents.find(key, now)
        except UnreachableError:
            # The source cannot say, so the NSEC must deny neither type.
            return Node({TXT: RRset(TXT, 0, []), URI: RRset(URI, 0, [])}, remaining=5)

    def _other_rrset(
        self, owner: bytes, node: Node | None, rdtype: int, signer: Signer | None, now: float
    ) -> RRset | None:
        """What answers for a type that the node lacks."""
        if rdtype in (wire.NSEC, wire.RRSIG) and self.signer and (node or signer):
            proof = self._nsec(owner, node)
            return proof if rdtype == wire.NSEC else self.signer.sign(owner, proof, now)
        if not node or not node.rrsets:
            return None
        if rdtype == ANY:  # RFC 8482 4.1: one RRset is enough
            return node.rrsets.get(SOA) or node.rrsets[min(node.rrsets)]
        return node.rrsets.get(CNAME)

    def _can_follow(self, chain: Section) -> bool:
        target = chain[-1][1].rdatas[0]
        is_new = all(owner != target for owner, _ in chain)
        return is_new and len(chain) < MAX_CNAME_CHAIN and is_at_or_below(target, self.apex)

    def _addresses(self, servers: RRset) -> Section:
        known = [(name, self.records.get(name, {})) for name in servers.rdatas]
        return [
            (name, rrsets[kind]) for name, rrsets in known for kind in (wire.A, wire.AAAA) if kind in rrsets
        ]

    def _nearest_copy(
        self,
        name: bytes,
        chain: Section,
        owner: bytes,
        node: Node,
        signer: Signer | None,
        now: float,
        asker: Asker | None,
    ) -> bytes:
        assert self.nearest and node.record
        usual, uris = node.rrsets[URI], self.nearest.uris(node.record, asker)
        rrset = RRset(URI, usual.ttl, uris or usual.rdatas, usual.original_ttl)
        return self._positive(
            name, [*chain, (owner, rrset)], node, signer, now, 0 if uris else self.contents.keep
        )

    def _positive(
        self, name: bytes, chain: Section, node: Node | None, signer: Signer | None, now: float, keep: int
    ) -> bytes:
        rrset = chain[-1][1]
        note = wire.STALE_ANSWER if node and node.stale else wire.NO_EXTENDED_ERROR
        if len(chain) == 1 and not signer and rrset.rdtype in _HANDLE_TYPES:  # nearly every answer
            head = HEAD.pack(True, wire.NOERROR, len(rrset.rdatas), 0, 0, note, keep)
            return head + wire.pack_rrset(wire.TO_QUESTION, rrset)
        additional = self._addresses(rrset) if rrset.rdtype == NS and not signer else []
        if signer and rrset.rdtype != wire.RRSIG:
            chain = signer.signed(chain, now)
        return wire.pack_answer(name, (chain, [], additional), extended_error=note, keep=keep)

    def _denial(
        self,
        name: bytes,
        chain: Section,
        owner: bytes,
        node: Node | None,
        signer: Signer | None,
        dnssec: int,
        now: float,
    ) -> bytes:
        # A compact denial claims that the name exists, unless the asker knows to look for NXNAME.
        exists = node or (signer and not dnssec & wire.COMPACT_OK)
        rcode, keep = wire.NOERROR if exists else wire.NXDOMAIN, self.contents.keep
        if not chain and not signer and (not node or node.remaining is None):  # nearly every denial
            return self.plain_denial(len(name), rcode)
        soa = self.ordinary[self.apex_key][SOA]
        authority = [(self.apex, RRset(SOA, self._denial_ttl(node), soa.rdatas, soa.ttl))]
        if signer:
            chain, authority = (
                signer.signed(chain, now),
                signer.signed([*authority, (owner, self._nsec(owner, node))], now),
            )
        note = wire.STALE_ANSWER if node and node.stale else wire.NO_EXTENDED_ERROR
        return wire.pack_answer(name, (chain, authority, []), rcode=rcode, extended_error=note, keep=keep)

    def _referral(
        self, name: bytes, chain: Section, to: Delegation, signer: Signer | None, now: float
    ) -> bytes:
        cut = wire.key_to_wire(to.key, self.handle_zone)
        authority = [(cut, to.servers)]
        if signer:
            node = self._cut_node(to)
            authority += signer.signed([(cut, node.rrsets.get(DS) or self._nsec(cut, node))], now)
            chain = signer.signed(chain, now)
        return wire.pack_answer(
            name, (chain, authority, to.glue), authoritative=bool(chain), keep=self.contents.keep
        )

    def _nsec(self, owner: bytes, node: Node | None) -> RRset:
        types: Collection[int] | None = node.rrsets if node else None
        return nsec(owner, types, self._denial_ttl(node), self.apex)

    def _denial_ttl(self, node: Node | None) -> int:
        return (
            self._negative_ttl
            if not node or node.remaining is None
            else min(self._negative_ttl, node.remaining)
        )


def is_at_or_below(name: bytes, apex: bytes) -> bool:
    return name.endswith(apex) and (apex == b"\0" or len(name) - len(apex) in wire.label_starts(name))


def cut_keys(records: Records, apex: bytes, handle_zone: bytes) -> frozenset[bytes]:
    names = (name for name, rrsets in records.items() if NS in rrsets and name != apex)
    return frozenset(wire.wire_to_key(name, len(name) - len(handle_zone)) for name in names)
