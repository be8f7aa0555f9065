"""HS_SITE data and public keys <-> the `site` and `key` formats of Handle JSON."""

from ipaddress import ip_address

from hdns.errors import InvalidError
from hdns.formats.fields import Json, base64_to_json, expect, from_base64, number, text, utf8
from hdns.handles.keys import public_key_from_jwk, public_key_to_jwk
from hdns.handles.site import HashOption, Interface, Server, Site, Transport


def key_from_json(item: object) -> bytes:
    return public_key_from_jwk(expect(item, dict, "key data"))


def site_from_json(item: object) -> bytes:
    obj = expect(item, dict, "site data")
    major, _, minor = str(obj.get("protocolVersion", "2.11")).partition(".")
    return Site(
        version=number(obj.get("version", 1), "version"),
        protocol_version=(number(major, "protocolVersion"), number(minor, "protocolVersion")),
        serial_number=number(obj.get("serialNumber", 0), "serialNumber"),
        primary=expect(obj.get("primarySite", False), bool, "primarySite"),
        multi_primary=expect(obj.get("multiPrimary", False), bool, "multiPrimary"),
        hash_option=HashOption(number(obj.get("hashOption", 2), "hashOption", max(HashOption))),
        hash_filter=utf8(obj.get("hashFilter", ""), "hashFilter"),
        attributes=_attributes(obj.get("attributes", [])),
        servers=tuple(map(_server_from_json, expect(obj.get("servers"), list, "servers"))),
    ).pack()


def site_to_json(data: bytes) -> Json:
    site = Site.unpack(data)
    obj: Json = {
        "version": site.version,
        "protocolVersion": "{}.{}".format(*site.protocol_version),
        "serialNumber": site.serial_number,
        "primarySite": site.primary,
        "multiPrimary": site.multi_primary,
    }
    if site.hash_option != HashOption.HANDLE:
        obj["hashOption"] = int(site.hash_option)
    if site.hash_filter:
        obj["hashFilter"] = site.hash_filter.decode(errors="replace")
    obj["attributes"] = [{"name": name, "value": value} for name, value in site.attributes]
    obj["servers"] = list(map(_server_to_json, site.servers))
    return obj


def _attributes(item: object) -> tuple[tuple[str, str], ...]:
    if isinstance(item, dict):
        pairs = [
            (name, one) for name, all_ in item.items() for one in (all_ if isinstance(all_, list) else [all_])
        ]
    else:
        objects = [expect(one, dict, "an attribute") for one in expect(item, list, "attributes")]
        pairs = [(obj.get("name"), obj.get("value")) for obj in objects]
    return tuple((text(name, "an attribute's name"), text(value, "an attribute")) for name, value in pairs)


def _server_from_json(item: object) -> Server:
    obj = expect(item, dict, "a server")
    try:
        address = ip_address(str(obj.get("address")))
    except ValueError:
        raise InvalidError("a server's address must be an IP address") from None
    key = expect(obj.get("publicKey"), dict, "publicKey")
    return Server(
        number(obj.get("serverId"), "serverId"),
        address,
        _server_key_from_json(key),
        tuple(map(_interface_from_json, expect(obj.get("interfaces"), list, "interfaces"))),
    )


def _server_key_from_json(obj: Json) -> bytes:
    match str(obj.get("format")).lower():
        case "key":
            return key_from_json(obj.get("value"))
        case "base64":
            return from_base64(obj.get("value"), "publicKey")
    raise InvalidError("the format of publicKey must be key or base64")


def _server_to_json(server: Server) -> Json:
    try:
        key: Json = {"format": "key", "value": public_key_to_jwk(server.public_key)}
    except InvalidError:
        key = base64_to_json(server.public_key)
    interfaces = [
        {"query": one.query, "admin": one.admin, "protocol": one.protocol.name, "port": one.port}
        for one in server.interfaces
    ]
    return {
        "serverId": server.server_id,
        "address": str(server.address),
        "publicKey": key,
        "interfaces": interfaces,
    }


def _interface_from_json(item: object) -> Interface:
    obj = expect(item, dict, "an interface")
    protocol = Transport.__members__.get(str(obj.get("protocol")).upper())
    if protocol is None:
        raise InvalidError("an interface's protocol must be UDP, TCP, HTTP or HTTPS")
    query, admin = (expect(obj.get(name), bool, name) for name in ("query", "admin"))
    return Interface(protocol, number(obj.get("port"), "port"), query, admin)
