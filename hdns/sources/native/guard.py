"""Which addresses a Handle server may send hdns to."""

from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

from hdns.addresses import Address

_NO_HOST = (IPv4Network("0.0.0.0/8"), IPv4Network("240.0.0.0/4"), IPv6Network("::/128"))
_NAT64 = IPv6Network("64:ff9b::/96")
_GLOBAL_UNICAST = IPv6Network("2000::/3")
_PROTOCOL_ASSIGNMENTS = IPv4Network("192.0.0.0/24")  # early releases of Python 3.11 call most of it global


def may_contact(address: Address, *, named_by: Address, allow_private: bool = False) -> bool:
    """Whether to follow the server at `named_by` to `address`.

    A server on a public address must not be able to aim hdns at the operator's own network.
    """
    address = _unwrapped(address)
    if address.is_multicast or any(address in network for network in _NO_HOST):
        return False
    return allow_private or _is_public(address) or not _is_public(_unwrapped(named_by))


def _unwrapped(address: Address) -> Address:
    """The IPv4 address to which an IPv6 address leads, if it is one of those."""
    if not isinstance(address, IPv6Address):
        return address
    if address in _NAT64:
        return IPv4Address(address.packed[-4:])
    return address.ipv4_mapped or address.sixtofour or address


def _is_public(address: Address) -> bool:
    if isinstance(address, IPv6Address):
        return address.is_global and address in _GLOBAL_UNICAST
    return address.is_global and address not in _PROTOCOL_ASSIGNMENTS
