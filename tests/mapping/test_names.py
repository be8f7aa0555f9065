import dns.name
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdns.errors import InvalidError
from hdns.handles import Handle
from hdns.mapping.names import (
    handle_key,
    handle_to_name,
    key_to_name,
    name_to_handle,
    parse_zone,
    split_view,
    view_key,
)
from tests.support.server import ZONE, name_of
from tests.support.strategies import handles


@pytest.mark.parametrize(
    ("handle", "name"),
    [
        ("21.T11996/8246adba-163e5aee7b5d", "8246adba-163e5aee7b5d.t11996.21"),
        ("10.5555/j.example.2018.05.001", "j_2eexample_2e2018_2e05_2e001.5555.10"),
        ("10.5555/data/v1/part.", "data_2fv1_2fpart_2e.5555.10"),
        ("20.500.12345/a_b", "a_5fb.12345.500.20"),
        ("2027/-x-", "_2dx_2d.2027"),
        ("2027/xn--a", "xn_2d-a.2027"),
        ("2027/XN--", "xn_2d_2d.2027"),
        ("2027/a-\n", "a-_0a.2027"),
        ("21.T11996/Straße 1", "stra_c3_9fe_201.t11996.21"),
        ("0.NA/21.T11996", "21_2et11996.na.0"),
        (
            "10.5555/(SICI)1234-5678(199601)47:1<23::AID-EX2>3.0.CO;2-#",
            "fvsxqmr6gmxdaltdn45teljd.fbzwsy3jfeytemzufu2tmnzyfaytsojwgayssnbxhiytymrthi5gc2le._x.5555.10",
        ),
        ("11022/" + "a" * 200, "ykuqrwmplx4yplpednp44ijqm7x3zqq66isaeevedzkllz6crlsq._h.11022"),
    ],
)
def test_published_names(handle, name):
    assert name_of(handle) == f"{name}.handle.pid."


def test_the_exact_form_carries_letter_case():
    assert name_of("21.11115/AbC", exact=True) == "ifreg._x.11115.21.handle.pid."
    assert str(name_to_handle(dns.name.from_text("IFreG._X.11115.21.handle.pid"), ZONE)) == "21.11115/AbC"


@pytest.mark.parametrize(("length", "form"), [(63, "a" * 63), (64, "_x"), (105, "_x"), (106, "_h")])
def test_the_first_form_that_fits_is_taken(length, form):
    # 105 bytes make three labels of 56, which with `_x` and the prefix are exactly 180 octets.
    assert name_of("11022/" + "a" * length).split(".")[-5] == form


@pytest.mark.parametrize(
    "name",
    [
        "21",
        "_61.21",
        "_4a.21",
        "a_2.21",
        "-a.21",
        "_ff.21",
        "a.b_2ec.21",
        "_x.21",
        "mf._x.21",
        "me.me._x.21",
        "a\\000b.21",
    ],
)
def test_no_second_spelling_stands_for_a_handle(name):
    with pytest.raises(InvalidError, match="not the name of a handle"):
        name_to_handle(dns.name.from_text(name, ZONE), ZONE)


def test_limits_are_named():
    with pytest.raises(InvalidError, match="prefix is too long"):
        handle_key(Handle("p" * 64 + "/a"))
    with pytest.raises(InvalidError, match="64 octets"):
        parse_zone("z" * 63)
    with pytest.raises(InvalidError, match="hashed form"):
        name_to_handle(handle_to_name(Handle("1/" + "a" * 200), ZONE), ZONE)


@settings(max_examples=500)
@given(handles)
def test_names_turn_back_into_their_handles(handle):
    name = handle_to_name(handle, ZONE)
    if b"_h" not in name.labels:
        assert name_to_handle(dns.name.from_text(name.to_text().upper()), ZONE) == handle


@given(st.lists(handles, max_size=20, unique=True))
def test_names_never_collide_and_keys_sort_as_names_do(distinct):
    views = [(False, 1), (False, 2), (True, 1), (True, 999)]
    keys = {
        view_key(handle_key(h), full=full, page=page): (handle_key(h), full, page)
        for h in distinct
        for full, page in views
    }
    assert len(keys) == len(distinct) * len(views)
    assert all(split_view(key) == parts for key, parts in keys.items())
    longest_zone = parse_zone("z" * 62)
    names = [key_to_name(key, longest_zone) for key in sorted(keys)]
    assert names == sorted(names)
