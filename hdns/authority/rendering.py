"""Records as the nodes of one zone."""

from cachetools import LRUCache

from hdns.authority.contents import Node
from hdns.authority.wire import TXT, URI, RRset
from hdns.handles import Record
from hdns.mapping.records import Policy, Publication, full_view_pages, publish

LARGE_BYTES = 8192
REMEMBERED_BYTES = 32 * 1024 * 1024


class Renderer:
    """Remembers what it made of large records, since each page and each type is a question of its own."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        # Keyed by the record's identity, which holding the record keeps from being reused.
        self._large = LRUCache[tuple[int, bool], tuple[Record, Publication | None, int]](
            REMEMBERED_BYTES, lambda known: known[2]
        )

    def publication(self, record: Record, *, full: bool = False) -> Publication | None:
        if known := self._large.get((id(record), full)):
            return known[1]
        publication = publish(record, self.policy)
        if publication and full:
            publication = Publication(publication.ttl, full_view_pages(record, self.policy), [], [])
        size = sum([len(value.data) + 100 for value in record.values])
        if size > LARGE_BYTES:
            self._large[id(record), full] = record, publication, min(3 * size, REMEMBERED_BYTES)
        return publication

    def record_node(self, record: Record | None, full: bool, page: int) -> Node | None:
        """A page of a record or of its full view, if there is such a page."""
        if not record or (full and not self.policy.full_view):
            return None
        publication = self.publication(record, full=full)
        return self.node(publication, page, record) if publication else None

    def node(self, publication: Publication, page: int, record: Record | None = None) -> Node | None:
        if page > len(publication.pages):
            return None
        ttl = self.policy.bound(publication.ttl)
        rrsets = {TXT: RRset(TXT, ttl, publication.pages[page - 1])}
        if page == 1 and publication.uris:
            rrsets[URI] = RRset(URI, ttl, publication.uris)
        return Node(rrsets, record)
