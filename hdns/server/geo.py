"""Countries from an operator's MaxMind-format file."""

from typing import Any

from hdns.authority.nearest import CountryOf
from hdns.authority.zonefile import Address
from hdns.errors import InvalidError


def open_geo_database(path: str) -> CountryOf:
    try:
        import maxminddb
    except ImportError:
        raise InvalidError("geo_database needs a reader: install hdns with the [geo] extra") from None
    try:
        # Read whole: a mapped file that is overwritten by its update would kill the process.
        database = maxminddb.open_database(path, maxminddb.MODE_MEMORY)
    except OSError as error:
        raise InvalidError(f"{path}: {error.strerror}") from None
    except (maxminddb.InvalidDatabaseError, ValueError, TypeError):
        raise InvalidError(f"{path}: not a MaxMind-format database") from None

    def country_of(address: Address) -> tuple[str | None, int]:
        entry: Any
        try:
            entry, length = database.get_with_prefix_len(address)
        except ValueError:  # an IPv6 address, and a file for IPv4 only
            return None, 0
        country = isinstance(entry, dict) and (entry.get("country") or entry.get("country_code"))
        code = country.get("iso_code") if isinstance(country, dict) else country
        return code if isinstance(code, str) else None, length

    return country_of
