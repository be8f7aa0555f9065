"""Whole chains on port 53: a resolver, an hdns root, and a prefix's own hdns."""

import contextlib
import socket
import threading

import dns.flags
import pytest

from tests.support.handle_server import handle_lab
from tests.support.local import outcome, record, zone_file
from tests.support.namespace import in_network_namespace
from tests.support.peers import bind_resolver, delv
from tests.support.programs import wait_until
from tests.support.server import ask, hdns, name_of, serve, texts
from tests.support.unbound import unbound

ROOT, PREFIX, OTHER = "127.0.0.10", "127.0.0.11", "127.0.0.12"
PLAIN = name_of("21.T11996/8246adba-163e5aee7b5d")
STUB = f"type static-stub; server-addresses {{ {ROOT}; }};"


def resolve(port, name, rdtype="TXT"):
    return ask("127.0.0.1", port, name, rdtype, flags=dns.flags.RD | dns.flags.AD)


@in_network_namespace
def test_unbound_follows_a_roots_referral_to_a_record_fetched_natively(tmp_path):
    with (
        handle_lab() as lab,
        serve(tmp_path / "root", None, args=["--upstream", lab.root_url, "--refer"], host=ROOT, port=53),
        serve(
            tmp_path / "a",
            None,
            args=["--upstream", lab.a.url, "--prefix", "21.T11996"],
            host=PREFIX,
            port=53,
        ),
        unbound(tmp_path, {"handle.pid.": f"{ROOT}@53"}) as port,
    ):
        assert b"URL=https://repo.example.org/object/8246adba" in texts(resolve(port, PLAIN))
        assert lab.a.count("21.T11996/8246adba-163e5aee7b5d") == 1
        assert texts(resolve(port, "abc.t11997.21.handle.pid.")) == [
            b"URL=https://repo.example.org/uuid/abc",
            b"composed",
        ]


# name, type, whether there is an answer, whether it is secure
QUESTIONS = [
    (PLAIN, "A", False, True),  # first: with a wrong type bitmap, its NSEC would deny the next two
    (PLAIN, "URI", True, True),
    (PLAIN, "TXT", True, True),
    ("_p2.collection.t11996.21.handle.pid.", "TXT", True, True),
    ("admin.t11996.21.handle.pid.", "URI", False, True),
    ("absent.t11996.21.handle.pid.", "TXT", False, True),
    ("no_2eprefix.t11996.21.handle.pid.", "TXT", False, True),
    ("21.handle.pid.", "TXT", False, True),
    ("abc.t11997.21.handle.pid.", "TXT", True, True),
    ("a.5555.10.handle.pid.", "TXT", True, False),  # below an unsigned delegation
]


@pytest.mark.parametrize("source", ["stored", "live"])
@in_network_namespace
def test_validators_accept_a_signed_chain_before_during_and_after_a_rollover(tmp_path, source):
    keys = tmp_path / "a" / "keys"

    def ds(folder):
        return hdns("ds", folder).stdout.strip()

    def validate(*resolvers):
        for port in resolvers:
            for name, rdtype, has_answer, is_secure in QUESTIONS:
                reply = resolve(port, name, rdtype)
                found = outcome(reply) != "SERVFAIL", bool(reply.answer), bool(reply.flags & dns.flags.AD)
                assert found == (True, has_answer, is_secure), (port, name, rdtype)

    @contextlib.contextmanager
    def resolvers():
        with (
            unbound(tmp_path, {"handle.pid.": f"{ROOT}@53"}, [anchor]) as first,
            bind_resolver(tmp_path, "handle.pid.", STUB, anchor) as second,
        ):
            yield first, second

    def validate_everywhere(*warm):
        with resolvers() as cold:
            validate(*warm, *cold)
            for name, rdtype, _, _ in QUESTIONS[:6]:
                assert "fully validated" in delv(tmp_path, "127.0.0.1", cold[0], anchor, name, rdtype)

    def step(name, *args, key_count):
        assert hdns("rollover", keys, name, "--force", *args).returncode == 0
        cds = ds(keys).split()[4]
        wait_until(lambda: len(child.ask("t11996.21.handle.pid.", "DNSKEY").answer[0]) == key_count)
        wait_until(lambda: str(child.ask("t11996.21.handle.pid.", "CDS").answer[0][0].key_tag) == cds)

    with contextlib.ExitStack() as stack:
        lab = stack.enter_context(handle_lab())
        config = "prefix = '21.T11996'\ndnssec = 'keys'\nworkers = 2\n" + (
            f"upstream = '{lab.a.url}'" if source == "live" else ""
        )
        child = stack.enter_context(
            serve(tmp_path / "a", lab.a.records.values(), config, host=PREFIX, port=53)
        )
        stack.enter_context(
            serve(tmp_path / "b", [record("10.5555/a")], "prefix = '10.5555'", host=OTHER, port=53)
        )

        def write_parent():
            config = zone_file(tmp_path / "root", ds(keys))
            zone = tmp_path / "root" / "zone"
            zone.write_text(zone.read_text().replace("127.0.0.1\n", f"{ROOT}\n"))
            return config

        config = write_parent() + f"upstream = '{lab.root_url}'\nrefer = true\ndnssec = 'keys'"
        root = stack.enter_context(serve(tmp_path / "root", None, config, host=ROOT, port=53))
        anchor = ds(tmp_path / "root" / "keys")

        with resolvers() as before:
            validate_everywhere(*before)
            step("start", "--algorithm", "ed25519" if source == "live" else "ecdsa-p256", key_count=2)
            for port in before:  # new data, under the old DNSKEY RRset in their caches
                assert resolve(port, name_of("21.T11996/magnet")).flags & dns.flags.AD
            validate_everywhere(*before)
        step("switch", key_count=2)
        write_parent()
        root.reload()
        wait_until(
            lambda: str(root.ask("t11996.21.handle.pid.", "DS").answer[0][0].key_tag) == ds(keys).split()[4]
        )
        step("confirm", key_count=2)
        with resolvers() as during:
            validate_everywhere(*during)
            step("finish", key_count=1)
            for port in during:
                assert resolve(port, name_of("21.T11996/magnet")).flags & dns.flags.AD
            validate_everywhere(*during)


@in_network_namespace
def test_an_answer_altered_on_the_way_is_rejected(tmp_path):
    rule = '<namespace><template delimiter="/"><value type="V" data="${extension}"/></template></namespace>'
    records = [
        record("1/good", V="as sent"),
        record("1/bad", V="genuine"),
        record("0.NA/2", HS_NAMESPACE=rule),
    ]
    with (
        serve(tmp_path, records, "dnssec = 'keys'") as server,
        socket.socket(type=socket.SOCK_DGRAM) as front,
    ):
        front.bind((ROOT, 53))

        def relay():
            with socket.socket(type=socket.SOCK_DGRAM) as back, contextlib.suppress(OSError):
                while True:
                    packet, client = front.recvfrom(2000)
                    back.sendto(packet, (server.host, server.port))
                    front.sendto(back.recv(2000).replace(b"genuine", b"altered"), client)

        threading.Thread(target=relay, daemon=True).start()
        anchor = hdns("ds", tmp_path / "keys").stdout.strip()
        with (
            unbound(tmp_path, {"handle.pid.": f"{ROOT}@53"}, [anchor]) as first,
            bind_resolver(tmp_path, "handle.pid.", STUB, anchor) as second,
        ):
            for port in (first, second):
                assert all(
                    resolve(port, f"{name}.handle.pid.").flags & dns.flags.AD
                    for name in ("good.1", "composed.2")
                )
                assert outcome(resolve(port, "bad.1.handle.pid.")) == "SERVFAIL"
        assert "fully validated" in delv(tmp_path, ROOT, 53, anchor, "good.1.handle.pid.", "TXT")
        assert "failed to verify" in delv(tmp_path, ROOT, 53, anchor, "bad.1.handle.pid.", "TXT")
