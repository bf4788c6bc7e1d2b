"""Two machines with one configuration, each joined to a bridge of the handsets and one of the core.

Redis is in the core. The test moves the service addresses, as keepalived would.
"""

import os
import tempfile
from pathlib import Path

import redis_servers
from lab import IPV4, Lab
from metrics import StateMetrics
from proxy import Proxy

CORE = "198.51.100."


class Pair(Lab):
    core, scscf_address, ecscf_address = (f"{CORE}10", 5060), f"{CORE}20", f"{CORE}31"

    def __init__(self, test, redis_count):
        super().__init__(test, IPV4)
        self.redis = redis_servers.Redis(self, redis_count)
        self.key_file = Path(self.folder, "shared.key")
        self.key_file.write_text(os.urandom(32).hex())

    def wire(self):
        self.radio = self.namespace()
        # Each side's namespace and bridge, the nodes' device, and the service address.
        self.sides = [
            (self.radio, "radio0", "access0", self.access),
            (self.network, "lan0", "core0", self.core[0]),
        ]
        for namespace, bridge, _, _ in self.sides:
            # Without an address of its own, a bridge changes it with its ports.
            namespace.ip(f"link add name {bridge} address 02:00:00:00:00:ff up type bridge")
        for address in (redis_servers.ADDRESS, self.scscf_address, self.ecscf_address):
            self.add_address(self.network, "lan0", address)
        self.nodes = [Node(self, number) for number in (3, 4)]
        return "radio0"

    def usual_config(self):
        return super().usual_config() | {
            "core.trusted": [f"{CORE}16/28"],
            "admin.listen": "127.0.0.1:9060",
            "state.url": self.redis.urls,
            "state.key_file": str(self.key_file),
            "state.standby": True,
        }

    def move(self, source, target):
        source.addresses("del")
        target.addresses("add")
        target.attract()

    def finish(self):
        for node in self.nodes:
            if node.proxy:
                self.proxy = node.proxy
                super().finish()


class Node(StateMetrics):
    def __init__(self, lab, number):
        self.lab, self.namespace, self.proxy = lab, lab.namespace(), None
        self.events = lab.events
        self.address, self.mac = f"{CORE}{number}", f"02:00:00:00:00:{number:02}"
        self.namespace.ip("link set lo up")
        for index, (outside, bridge, device, service) in enumerate(lab.sides, 100):
            # With equal indexes, the kernel may take a second to notice the carrier.
            self.namespace.ip(
                f"link add {device} index {index} address {self.mac} type veth peer"
                f" name node{number} index {200 + number} netns /proc/self/fd/{outside.descriptor}",
                f"address add {service.rpartition('.')[0]}.{number}/24 dev {device}",
                f"link set {device} up",
                peer=outside,
            )
            outside.ip(f"link set node{number} master {bridge} up")

    def start(self):
        lab = self.lab
        folder = tempfile.mkdtemp(dir=lab.folder)
        self.proxy = proxy = Proxy(lab.events, self.namespace, folder, lab.usual_config())
        lab.test.addCleanup(proxy.close)
        lab.test.addCleanup(lambda: print(f"--- The log of {self.address}\n{proxy.log()}"))
        assert proxy.starts(), proxy.log()

    def addresses(self, verb):
        sides = self.lab.sides
        self.namespace.ip(*(f"address {verb} {ip}/24 dev {device}" for _, _, device, ip in sides))

    def attract(self):
        """What gratuitous ARP does, but for good: both nodes may have the addresses."""
        for outside, bridge, _, service in self.lab.sides:
            outside.ip(f"neighbour replace {service} lladdr {self.mac} dev {bridge}")

    def partition(self, verb):
        """Redis and this node lose each other's packets, with no error."""
        ends = [
            (self.lab.network, self.address, "lan0"),
            (self.namespace, redis_servers.ADDRESS, "core0"),
        ]
        for namespace, other, device in ends:
            namespace.ip(f"neighbour {verb} {other} lladdr 02:00:00:00:00:ee dev {device}")
