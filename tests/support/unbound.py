"""A real Unbound that knows only servers on loopback."""

import contextlib

from tests.support.programs import free_port, require, running, wait_until_listening


@contextlib.contextmanager
def unbound(folder, stubs, trust_anchors=(), extra=""):
    """`stubs` maps each zone to a port on 127.0.0.1 or to ADDR@PORT. Gives Unbound's port."""
    port = free_port()
    folder = folder / f"unbound-{port}"
    folder.mkdir(parents=True)
    anchors = "\n".join(f'trust-anchor: "{anchor}"' for anchor in trust_anchors)
    stubs = {".": "127.0.0.1@9", **stubs}  # so that it never turns to the public root servers
    zones = "\n".join(
        f'stub-zone:\n name: "{zone}"\n stub-addr: {f"127.0.0.1@{at}" if isinstance(at, int) else at}'
        for zone, at in stubs.items()
    )
    (folder / "unbound.conf").write_text(f"""
        server:
        interface: 127.0.0.1@{port}
        outgoing-interface: 127.0.0.1
        do-ip6: no
        do-not-query-localhost: no
        username: ""
        chroot: ""
        directory: "{folder}"
        pidfile: ""
        use-syslog: no
        val-log-level: 2
        module-config: "{"validator iterator" if trust_anchors else "iterator"}"
        trust-anchor-signaling: no
        qname-minimisation: yes
        qname-minimisation-strict: yes
        use-caps-for-id: yes
        harden-below-nxdomain: yes
        aggressive-nsec: yes
        {anchors}
        {extra}
        {zones}
    """)
    with running([require("unbound"), "-d", "-c", folder / "unbound.conf"], folder / "log"):
        wait_until_listening("127.0.0.1", port, folder / "log")
        yield port
