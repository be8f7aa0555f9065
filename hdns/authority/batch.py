"""Many cache misses at once: the plain ones go from one statement's rows straight to bytes.

A plain question asks a stored zone for TXT or URI, unsigned, at a readable name that the zone file
does not touch. `Zone.answer` gives the same bytes at twice the cost, and a test holds them to that.
"""

from functools import lru_cache

from hdns.authority import wire
from hdns.authority.contents import ancestors
from hdns.authority.stored import StoredContents
from hdns.authority.wire import HEAD, KEEP_LONG, NO_EXTENDED_ERROR, NOERROR, NXDOMAIN
from hdns.authority.zone import Zone
from hdns.authority.zones import Zones
from hdns.errors import UnreachableError
from hdns.mapping.names import SEPARATOR
from hdns.store import ready

_TXT = wire.TXT.to_bytes(2)
_TYPES = _TXT, wire.URI.to_bytes(2)
_HEADS = [HEAD.pack(True, NOERROR, count, 0, 0, NO_EXTENDED_ERROR, KEEP_LONG) for count in range(256)]
_START = ready.HEAD.size
_UNDERSCORE = ord("_")


class Batches:
    def __init__(self, zones: Zones) -> None:
        self._zones = zones
        self._parent = lru_cache(maxsize=1024)(self._plain_parent)

    def answer_all(self, questions: list[bytes], now: float) -> list[bytes | None]:
        """None where the answer needs the whole query, has to wait, or failed."""
        answers: list[bytes | None] = [None] * len(questions)
        plain: dict[Zone, tuple[list[int], list[bytes]]] = {}
        for number, question in enumerate(questions):
            end = question[0] + 1
            label = question[1:end]
            if label and question[-3:-1] in _TYPES and (parent := self._parent(question[end:-3])):
                zone, lead = parent
                key = lead + label
                is_special = label[0] == _UNDERSCORE or 0 in label or key in zone.ordinary
                if not (is_special or (question[-1] and zone.signer)):
                    numbers, keys = plain.get(zone) or plain.setdefault(zone, ([], []))
                    numbers.append(number)
                    keys.append(key)
                    continue
            answers[number] = self._answer(question, now)
        for zone, (numbers, keys) in plain.items():
            self._answer_plain(zone, numbers, keys, questions, answers, now)
        return answers

    def _answer_plain(
        self,
        zone: Zone,
        numbers: list[int],
        keys: list[bytes],
        questions: list[bytes],
        answers: list[bytes | None],
        now: float,
    ) -> None:
        contents = zone.contents
        assert isinstance(contents, StoredContents)
        try:
            rows = contents.reader.first_of_each(keys)
        except UnreachableError:
            return
        bound, may_compose = contents.policy.bound, contents.has_rules
        for at, is_exact, published in rows:
            number = numbers[at]
            question = questions[number]
            if not is_exact:
                rcode = NOERROR if published else NXDOMAIN
                answer = None if may_compose else zone.plain_denial(len(question) - 3, rcode)
            elif published == ready.NOT_READY:
                answer = None
            else:
                ttl, texts, uris, text_bytes = ready.HEAD.unpack_from(published)
                if question[-3:-1] == _TXT:
                    count, records = texts, published[_START : _START + text_bytes]
                else:
                    count, records = uris, published[_START + text_bytes :]
                if (served := bound(ttl)) != ttl:
                    records = ready.retimed(records, ttl, served)
                answer = _HEADS[count] + records if count else zone.plain_denial(len(question) - 3, NOERROR)
            answers[number] = answer or self._answer(question, now)

    def _answer(self, question: bytes, now: float) -> bytes | None:
        try:
            return self._zones.answer(question, now)
        except Exception:  # the caller tries again with the whole query, and deals with it there
            return None

    def _plain_parent(self, name: bytes) -> tuple[Zone, bytes] | None:
        """The zone, and how the keys of this name's children begin, if those can be plain."""
        zone = self._zones.enclosing(name)
        if not (zone and isinstance(zone.contents, StoredContents) and zone.contents.uses_ready_rdata):
            return None
        key = zone.key_of(name)
        if not key or b"_" in key or not zone.cuts.isdisjoint(ancestors(key)):
            return None
        return zone, key + SEPARATOR
