"""Mayday and its core in one namespace, joined by veth to another that holds the handsets."""

import itertools
import socket
import tempfile
import unittest

from core import ECSCF, HOME, MAYDAY, SCSCF, Peer, Scscf
from events import Events
from handset import Handset
from namespace import Namespace
from packets import Packet
from proxy import Proxy
from sip import host_port

# An address is one of these and a number. They are set aside for documentation, and neither
# namespace has a route to anywhere else.
IPV4, IPV6 = "192.0.2.", "2001:db8::"
# Here the handsets share Mayday's namespace.
LOOPBACK = "127.0.0."
ETH_P_ALL, ETH_P_IP, ETH_P_IPV6 = 0x0003, 0x0800, 0x86DD
# A test that waits for 64*T1 must also finish each transaction in that time.
SHORT_TIMERS = {"timers.t1": "125ms"}


class Lab:
    port_pc, port_ps = 5100, 6100
    queues = 1
    core, scscf_address, ecscf_address = MAYDAY, SCSCF, ECSCF

    def __init__(self, test, prefix):
        self.test, self.prefix, self.access = test, prefix, f"{prefix}10"
        self.folder = test.enterContext(tempfile.TemporaryDirectory(prefix="mayday-ipsec-"))
        self.events = Events()
        test.addCleanup(self.events.close)
        self.handsets, self.numbers = [], itertools.count(101)
        self.proxy = None

        self.network = self.radio = self.namespace()
        self.network.ip("link set lo up")
        device = self.wire()
        self.scscf, self.ecscf = Scscf(self), Peer(self, self.ecscf_address)

        # Every IP packet on the handsets' link.
        self.captured = []
        self.tap = self.radio.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
        self.tap.bind((device, ETH_P_ALL))
        self.events.watch(self.tap, self.capture)

    def wire(self):
        """Returns the handsets' device."""
        if self.prefix == LOOPBACK:
            return "lo"
        self.radio = self.namespace()
        self.network.join("access0", self.radio, "radio0", self.queues)
        self.add_address(self.network, "access0", self.access)
        return "radio0"

    def namespace(self):
        namespace = Namespace()
        self.test.addCleanup(namespace.close)
        return namespace

    def add_address(self, namespace, device, address):
        namespace.add_address(self.events, device, address, 64 if self.prefix == IPV6 else 24)

    def capture(self):
        data, (_, protocol, *_) = self.tap.recvfrom(65536)
        if protocol in (ETH_P_IP, ETH_P_IPV6):
            self.captured.append(data)

    def usual_config(self):
        listener = host_port(self.access, 5060)
        return {
            "node.domain": HOME,
            "access.listen": [f"udp:{listener}", f"tcp:{listener}"],
            "access.security": ["ipsec"],
            "ipsec.client_port": self.port_pc,
            "ipsec.server_port": self.port_ps,
            "core.listen": [f"udp:{host_port(*self.core)}"],
            "core.trusted": ["127.0.0.16/28", "127.0.0.32/28"],
            "core.registrars": [f"sip:{self.scscf_address}:5080"],
            "core.reg_event": False,
            "emergency.ecscf": [f"sip:{self.ecscf_address}:5080"],
            "emergency.probe_interval": "off",
            # A slow machine must not look like a dead peer.
            "core.failover_after": "1m",
            "emergency.failover_after": "1m",
        }

    def spawn(self, config=None, wrapper=()):
        config = self.usual_config() | (config or {})
        self.proxy = Proxy(self.events, self.network, self.folder, config, wrapper)
        self.test.addCleanup(self.proxy.close)
        self.test.addCleanup(lambda: print(f"--- Mayday's log\n{self.proxy.log()}"))
        return self.proxy

    def address(self):
        address = f"{self.prefix}{next(self.numbers)}"
        if self.prefix != LOOPBACK:
            self.add_address(self.radio, "radio0", address)
        return address

    def handset(self, transport="UDP", user=None, **options):
        user = user or len(self.handsets) + 1
        self.handsets.append(Handset(self, self.address(), user, transport, **options))
        return self.handsets[-1]

    def finish(self):
        """What must hold at the end of every test."""
        if self.proxy.process.returncode is None:
            assert self.proxy.stop() == 0, "Mayday did not exit cleanly"
        self.events.drain()
        log = self.proxy.log()
        assert "panicked" not in log
        told = "".join(str(message) for handset in self.handsets for message in handset.received)
        for key in self.scscf.keys:
            assert key.hex() not in told.lower(), "a key reached a handset"
            assert key.hex() not in log.lower() and str(list(key)) not in log, "a key is in the log"
        for packet in map(Packet.parse, self.captured):
            if packet.source == self.access and (ports := packet.ports()):
                assert ports[0] not in (self.port_pc, self.port_ps), f"clear text: {packet}"


class LabTest(unittest.TestCase):
    prefix = IPV4
    transport = "UDP"

    def start(self, config=None):
        self.lab = lab = Lab(self, self.prefix)
        assert lab.spawn(config).starts(), lab.proxy.log()
        self.addCleanup(lab.finish)
        return lab
