"""Hypothesis strategies for handles and records."""

from hypothesis import strategies as st

from hdns.handles import Handle, Record, Value

_awkward = st.lists(st.sampled_from([*"aZ09-_./ `=%#ßİ数\0", "xn--", "_x", "_r", "_p2"]), min_size=1).map(
    "".join
)
_segments = st.one_of(
    st.sampled_from(["10", "21", "T11996", "5555", "_x"]),
    st.text(st.characters(codec="utf-8", exclude_characters="./"), min_size=1, max_size=2),
)
prefixes = st.lists(_segments, min_size=1, max_size=3).map(".".join)
suffixes = st.one_of(_awkward, st.text(min_size=1), st.text("ab.", min_size=20, max_size=130))
handles = st.builds(lambda prefix, suffix: Handle(f"{prefix}/{suffix}"), prefixes, suffixes)

_uint32 = st.integers(0, 2**32 - 1)
values = st.builds(
    Value,
    index=st.one_of(st.integers(1, 300), _uint32),
    type=st.one_of(st.sampled_from(["URL", "MAGNET", "HS_ALIAS", "hs_SecKey", "10320/loc"]), _awkward),
    data=st.one_of(
        st.binary(max_size=600), _awkward.map(lambda text: f"https://example.org/{text}".encode())
    ),
    ttl=_uint32,
    timestamp=_uint32,
    permissions=st.sampled_from([0b1110, 0b1110, 0b1110, 0b0010, 0b1100]),
    ttl_is_absolute=st.booleans(),
)
records = st.builds(Record, handles, st.lists(values, max_size=6, unique_by=lambda v: v.index).map(tuple))
