"""TSIG key files, in the form that BIND's tsig-keygen writes and `dig -k` reads."""

import base64
import binascii
import re
import secrets

import dns.name
import dns.tsig

from hdns.errors import InvalidError
from hdns.files import read_text
from hdns.mapping.names import parse_name
from hdns.text import excerpt

ALGORITHMS = ("hmac-sha256", "hmac-sha1", "hmac-sha224", "hmac-sha384", "hmac-sha512")

_NAME = r"[\w.-]+"
_COMMENT = re.compile(r'("[^"\n]*")|(?:#|//)[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)  # or a string, which stays
_KEY = re.compile(rf'^\s*key\s+"?({_NAME})"?\s*\{{([^}}]*)\}}', re.MULTILINE | re.ASCII)
_ALGORITHM = re.compile(r'\balgorithm\s+"?([\w-]+)"?\s*;')
_SECRET = re.compile(r'\bsecret\s+"([^"]+)"\s*;')


def make_key(name: str) -> dns.tsig.Key:
    if not re.fullmatch(_NAME, name, re.ASCII):
        raise InvalidError(f"{excerpt(name)}: a key's name has only letters, digits, dots and hyphens")
    return dns.tsig.Key(parse_name(name), secrets.token_bytes(32), ALGORITHMS[0])


def key_fields(key: dns.tsig.Key) -> tuple[str, str, str]:
    """Name, algorithm and secret, as configuration files write them."""
    name, algorithm = (one.to_text(omit_final_dot=True) for one in (key.name, key.algorithm))
    return name, algorithm, base64.b64encode(key.secret).decode()


def key_text(key: dns.tsig.Key) -> str:
    return 'key "{}" {{\n\talgorithm {};\n\tsecret "{}";\n}};\n'.format(*key_fields(key))


def read_key(path: str) -> dns.tsig.Key:
    keys = _KEY.findall(_COMMENT.sub(lambda match: match[1] or " ", read_text(path)))
    if (
        len(keys) != 1
        or not (algorithm := _ALGORITHM.search(keys[0][1]))
        or not (secret := _SECRET.search(keys[0][1]))
    ):
        raise InvalidError(f"{path}: expected one TSIG key, as `hdns tsig-key` writes it")
    if algorithm[1].lower() not in ALGORITHMS:
        raise InvalidError(f"{path}: the algorithm must be one of {', '.join(ALGORITHMS)}")
    try:
        return dns.tsig.Key(
            parse_name(keys[0][0]), base64.b64decode(secret[1], validate=True), algorithm[1].lower()
        )
    except (binascii.Error, ValueError):
        raise InvalidError(f"{path}: the key's name or its base64 secret is damaged") from None
