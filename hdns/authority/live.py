"""Handles from an existing Handle service, through its record cache."""

from hdns.authority.contents import Contents, Node, may_have_handles_below
from hdns.authority.rendering import Renderer
from hdns.authority.templating import Templates
from hdns.authority.wire import RRset
from hdns.errors import UnreachableError
from hdns.handles import Handle, Record
from hdns.mapping.names import HASHED, SEPARATOR, key_to_handle, split_view
from hdns.mapping.records import Policy
from hdns.sources.cache import Cached, RecordCache


class IrreversibleError(UnreachableError):
    """A hashed name: the handle may well exist, but there is no way to ask for it."""


class LiveContents(Contents):
    keep = 1  # TTLs count down
    is_remote = True

    def __init__(self, cache: RecordCache, apex: bytes, policy: Policy, templates: Templates | None) -> None:
        self.cache = cache
        self._apex, self._renderer, self._templates = apex, Renderer(policy), templates

    def find(self, key: bytes, now: float) -> Node | None:
        if own := self.own_node(key):
            return own
        base, full, page = split_view(key)
        if base == self._apex:  # that handle belongs to the parent zone
            return None
        if base.split(SEPARATOR)[-2:-1] == [HASHED]:
            raise IrreversibleError("a hashed name resolves from the store only")
        consulted: list[Cached] = []

        def lookup(wanted: Handle) -> Record | None:
            consulted.append(self.cache.lookup(wanted, now))
            return consulted[-1].record

        record = None
        if handle := key_to_handle(base):
            record = lookup(handle)
            if not record and self._templates:
                record = self._templates.compose(handle, lookup)
        node = self._renderer.record_node(record, full, page)
        if not node and not (base == key and may_have_handles_below(key)):
            return None
        node = node or Node({})
        if consulted:
            node.remaining = min(cached.ttl for cached in consulted)
            node.stale = any(cached.stale for cached in consulted)
            node.rrsets = {
                rdtype: RRset(
                    rdtype,
                    node.remaining if node.stale else min(node.remaining, one.ttl),
                    one.rdatas,
                    one.ttl,
                )
                for rdtype, one in node.rrsets.items()
            }
        return node
