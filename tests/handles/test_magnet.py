import pytest

from hdns import InvalidError, Magnet


def test_every_field():
    uri = "MAGNET:?xt.1=urn:btih:ab&xt.2=urn%3Asha1%3AC+D&dn=a+b%2B.nc&xl=7&as=https%3A%2F%2Fe%2Fa+b"
    uri += "&tr=x&tr=y&so=1"
    assert Magnet.parse(uri) == Magnet(
        uri, ("urn:btih:ab", "urn:sha1:C+D"), "a b+.nc", 7, ("https://e/a+b",), ("x", "y")
    )


@pytest.mark.parametrize("query", ["", "&&=", "xl=-1", "xl=big", "xl=" + "9" * 5000, "dn=&xt"])
def test_what_is_absent_or_senseless_is_left_out(query):
    assert Magnet.parse(uri := f"magnet:?{query}") == Magnet(uri, (), None, None, (), ())


def test_another_scheme_is_refused():
    with pytest.raises(InvalidError, match="not a magnet link"):
        Magnet.parse("https://example.org/?xt=1")
