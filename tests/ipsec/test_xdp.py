"""The AF_XDP back end, on the wire. With another back end, these are left out."""

import os
import resource
import signal
import socket
import subprocess
import sys
import tempfile
import unittest

from scapy.layers.inet import IP, UDP, IPOption_NOP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, fragment6
from scapy.layers.l2 import Dot1Q, Ether

from flows import Call, call_112, exchange, register, terminate
from lab import IPV4, IPV6, Lab
from party import Datagrams, Party, add_via
from proxy import BACKEND
from sip import host_port, new_request

OWN_MAC, RADIO_MAC, OTHER_MAC = (f"02:00:00:00:00:0{number}" for number in (1, 2, 3))
CONFIG = {
    "access.security": ["ipsec", "ip"],
    "emergency.unregistered": True,
    "admin.listen": "127.0.0.1:9060",
    # Nothing is repeated, so frames can be counted.
    "timers.t1": "4s",
}
# Its capabilities, and one in place of its LimitMEMLOCK. The verifier is stricter with these.
AS_THE_UNIT = ["setpriv", "--bounding-set=-all,+bpf,+net_admin,+net_raw,+ipc_lock"]
# Sends a message from 16 ports until its input is closed, or for 5 minutes.
FLOODER = """
import select, socket, sys, time
ports = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(16)]
end, message = time.monotonic() + 300, sys.argv[2].encode()
while time.monotonic() < end and not select.select([0], [], [], 0)[0]:
    for port in ports * 8:
        port.sendto(message, (sys.argv[1], 5060))
"""


def load_tests(_loader, tests, _pattern):
    return tests if BACKEND == "af_xdp" else unittest.TestSuite()


class Caller(Party):
    """An unregistered handset without IPsec."""

    def __init__(self, lab, namespace=None, address=None):
        super().__init__(lab.events)
        self.lab, self.address = lab, address or lab.address()
        bound = (namespace or lab.radio).bound(socket.SOCK_DGRAM, self.address, 5060)
        self.channel = Datagrams(self, bound, (lab.access, 5060))

    def contact(self):
        return f"sip:{host_port(self.address, 5060)}"

    def request(self, method="MESSAGE", uri="urn:service:sos", text=""):
        request = new_request(method, uri, "sip:anonymous@anonymous.invalid")
        return request.set("Contact", f"<{self.contact()}>").carrying("text/plain", text)

    def ready(self, request):
        return add_via(request, "UDP", host_port(self.address, 5060))

    def send(self, request):
        self.channel.send(self.ready(request))
        return request

    def call(self, uri="tel:112"):
        Call(self, self.lab.ecscf, self.request("INVITE", uri)).exchange(self, "BYE")

    def ask(self):
        exchange(self, self.lab.ecscf, self.request())

    def ask_for_much(self):
        """The answer fits an MTU of 1,500, and not one of 1,280."""
        request = self.lab.ecscf.expect(self.send(self.request()))
        answer = request.response(200).carrying("text/plain", "x" * 1000)
        self.expect(self.lab.ecscf.respond(request, answer))


class XdpLab(Lab):
    def wire(self):
        device = super().wire()
        self.network.ip(f"link set access0 address {OWN_MAC}")
        self.radio.ip(f"link set radio0 address {RADIO_MAC}")
        return device

    def frames(self):
        """Received and sent."""
        labels = 'xdp_frames_total{{interface="access0",direction="{}"}}'
        return [self.proxy.series(labels.format(way)) for way in ("received", "sent")]

    def counted(self, action):
        before = self.frames()
        action()
        return [after - former for former, after in zip(before, self.frames(), strict=True)]

    def await_counts(self, action, counts):
        """The kernel's tables take a moment to arrive. No action may fail meanwhile."""
        seen = []
        self.events.until(
            lambda: f"{counts} frames, and not {seen[-1]}",
            lambda: seen.append(self.counted(action)) or seen[-1] == counts,
        )

    def shed(self, lane):
        return self.proxy.series(f'kernel_drops_total{{side="access",lane="{lane}"}}')

    def shown(self, *words):
        with self.network.entered():
            return subprocess.check_output(["ip", *words], text=True)


class SeveralQueues(XdpLab):
    queues = 3


class XdpTest(unittest.TestCase):
    prefix = IPV4

    def start(self, config=None, kind=XdpLab):
        lab = kind(self, self.prefix)
        config = CONFIG | {"node.workers": 1} | (config or {})
        self.assertTrue(lab.spawn(config, AS_THE_UNIT).starts(), lab.proxy.log())
        self.addCleanup(lab.finish)
        return lab


class FramesIpv4(XdpTest):
    ip = IP

    def test_esp_goes_through_xdp_both_ways(self):
        lab = self.start()
        for nat in (False, True):
            handset = register(lab.handset(nat=nat))
            lab.await_counts(lambda handset=handset: terminate(handset), [1, 1])
            call_112(handset).exchange(handset, "BYE")

    def test_what_it_sends_has_its_checksums_and_dscp(self):
        lab = self.start({"node.dscp": 40, "emergency.dscp": 46})
        caller = Caller(lab)
        lab.await_counts(caller.ask, [1, 1])

        def refused():
            request = caller.request("REGISTER", "sip:ims.example").set("Max-Forwards", "0")
            caller.expect_status(caller.send(request), 483)

        for action, dscp in [(caller.ask, 46), (refused, 40)]:
            self.assertEqual(lab.counted(action), [1, 1])
            lab.events.drain()
            sent = [packet for packet in map(self.ip, lab.captured) if UDP in packet][-1]
            self.assertEqual(sent.src, lab.access)
            self.assertEqual((sent.tos if self.ip is IP else sent.tc) >> 2, dscp)
            again = sent.copy()
            again.chksum = again[UDP].chksum = None
            self.assertEqual(bytes(again), bytes(sent))

    def test_only_whole_frames_for_it_are_taken(self):
        ipv4, pooled = self.ip is IP, f"{self.prefix}99"
        lab = self.start({"emergency.address_pools": [f"{pooled}/{32 if ipv4 else 128}"]})
        caller = Caller(lab)
        lab.await_counts(caller.ask, [1, 1])
        wire = self.enterContext(lab.radio.socket(socket.AF_PACKET, socket.SOCK_RAW))
        wire.bind(("radio0", 0))
        ether, ip = Ether(src=RADIO_MAC, dst=OWN_MAC), self.ip(src=caller.address, dst=lab.access)
        udp = UDP(sport=5060, dport=5060)

        def changed(layer, **fields):
            layer = layer.copy()
            for name, value in fields.items():
                setattr(layer, name, value)
            return layer

        def whole(headers):
            return lambda data: [bytes(headers / data)]

        def split(data):
            packet = ip / udp / data
            return [bytes(ether / it) for it in (fragment if ipv4 else fragment6)(packet, 200)]

        usual = ether / ip / udp
        longer = changed(ip, options=[IPOption_NOP()] * 4) if ipv4 else ip / IPv6ExtHdrDestOpt()
        cases = {
            "a finished checksum": (whole(usual), "served"),
            "a trailer": (lambda data: [bytes(usual / data) + b"junk"], "served"),
            "a priority tag": (whole(ether / Dot1Q(vlan=0, prio=5) / ip / udp), "served"),
            "no checksum": (
                whole(ether / ip / changed(udp, chksum=0)),
                "served" if ipv4 else "damaged",
            ),
            "a changed byte": (lambda data: [bytes(usual / data).replace(b"70", b"71")], "damaged"),
            "its end cut off": (lambda data: [bytes(usual / data)[:-1]], "damaged"),
            "half a UDP header": (
                lambda _: [bytes(ether / changed(ip, src=pooled) / udp)[:-2]],
                "ignored",
            ),
            "a short UDP length": (whole(ether / ip / changed(udp, len=7)), "damaged"),
            "a long UDP length": (whole(ether / ip / changed(udp, len=1400)), "damaged"),
            "fragments": (split, "passed"),
            "a longer header": (whole(ether / longer / udp), "passed"),
            "a tag and a longer header": (whole(ether / Dot1Q(vlan=0) / longer / udp), "passed"),
            "another VLAN": (whole(ether / Dot1Q(vlan=7) / ip / udp), "ignored"),
            "another MAC address": (whole(changed(ether, dst=OTHER_MAC) / ip / udp), "ignored"),
            "another port": (whole(ether / ip / changed(udp, dport=5061)), "ignored"),
            "a loopback source": (
                whole(ether / changed(ip, src="127.0.0.20" if ipv4 else "::1") / udp),
                "ignored",
            ),
        }
        if ipv4:
            cases["a wrong IP checksum"] = (whole(ether / changed(ip, chksum=1) / udp), "damaged")

        def counts():
            return lab.frames()[0], lab.proxy.series('refusals_total{reason="damaged_frame"}')

        for name, (frames, fate) in cases.items():
            with self.subTest(name):
                request, (received, damaged) = caller.ready(caller.request()), counts()
                for frame in frames(bytes(request)):
                    wire.send(frame)
                if fate in ("served", "passed"):
                    arrived = lab.ecscf.expect(request)
                    caller.expect(lab.ecscf.respond(arrived, arrived.response(200)))
                caller.ask()
                self.assertEqual(lab.ecscf.has_seen(request), fate in ("served", "passed"))
                received += 1 + (fate in ("served", "damaged"))
                self.assertEqual(counts(), (received, damaged + (fate == "damaged")))

    def test_it_follows_routes_through_a_router(self):
        lab = self.start()
        ipv4, far = self.ip is IP, lab.namespace()
        beyond, length = ("203.0.113.", 24) if ipv4 else ("2001:db8:1::", 64)
        network, gateway = f"{beyond}0/{length}", lab.address()
        lab.radio.ip("link add far0 type veth peer name far1")
        lab.radio.ip(f"link set far1 netns /proc/self/fd/{far.descriptor}", peer=far)
        for namespace, device, host in [(lab.radio, "far0", 1), (far, "far1", 2)]:
            namespace.ip(f"link set {device} up")
            lab.add_address(namespace, device, f"{beyond}{host}")
        lab.radio.sysctl(f"net/ipv{4 if ipv4 else 6}/conf/all/forwarding", 1)
        far.ip(f"route add default via {beyond}1")
        lab.network.ip(f"route add {network} via {gateway}")
        caller = Caller(lab, far, f"{beyond}2")
        lab.await_counts(caller.ask, [1, 1])
        lab.await_counts(caller.ask_for_much, [1, 1])
        # A table for this source alone, with a smaller MTU: the socket makes fragments.
        lab.network.ip(f"route add {network} via {gateway} mtu 1280 table 7")
        lab.shown("-4" if ipv4 else "-6", "rule", "add", "from", lab.access, "lookup", "7")
        lab.await_counts(caller.ask_for_much, [1, 0])
        self.assertEqual(lab.counted(caller.ask), [1, 1])
        lab.network.ip(f"route delete {network} table 7")
        lab.await_counts(caller.ask_for_much, [1, 1])
        lab.network.ip(f"route replace {network} nexthop via {gateway} nexthop via {lab.address()}")
        lab.network.ip(f"neighbour delete {gateway} dev access0")
        lab.await_counts(caller.ask_for_much, [1, 1])

    def test_it_keeps_a_neighbour_fresh_and_follows_its_move(self):
        lab = self.start()
        caller, family = Caller(lab), "ipv4" if self.ip is IP else "ipv6"
        lab.await_counts(caller.ask, [1, 1])
        lab.network.sysctl(f"net/{family}/neigh/access0/delay_first_probe_time", 0)
        lab.network.ip(f"neighbour change {caller.address} dev access0 nud stale")

        def is_confirmed():
            caller.ask()
            return "REACHABLE" in lab.shown("neighbour", "show", caller.address)

        lab.events.until("the neighbour to be confirmed", is_confirmed)
        lab.radio.ip(f"link set radio0 address {OTHER_MAC}")
        lab.network.ip(f"neighbour replace {caller.address} dev access0 lladdr {OTHER_MAC}")

        def is_answered():
            request = caller.request("REGISTER", "sip:ims.example").set("Max-Forwards", "0")
            caller.send(request)
            return lab.events.pause(0.05) or caller.has_seen(request)

        lab.events.until("an answer at the new address", is_answered)
        lab.await_counts(caller.ask, [1, 1])


class FramesIpv6(FramesIpv4):
    prefix, ip = IPV6, IPv6

    def test_it_keeps_to_the_mtu_of_ipv6(self):
        lab = XdpLab(self, self.prefix)
        lab.network.sysctl("net/ipv6/conf/access0/mtu", 1280)
        self.assertTrue(lab.spawn(CONFIG | {"node.workers": 1}).starts(), lab.proxy.log())
        caller = Caller(lab)
        lab.await_counts(caller.ask, [1, 1])
        self.assertEqual(lab.counted(caller.ask_for_much), [1, 0])
        lab.finish()


class Overload(XdpTest):
    def stopped(self, lab, action):
        process = lab.proxy.process
        process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, process.pid, os.WSTOPPED)
        try:
            return action()
        finally:
            process.send_signal(signal.SIGCONT)

    def test_only_new_requests_are_dropped_and_an_emergency_is_served_first(self):
        lab = self.start({"emergency.numbers.112": "sos"})
        flooder, caller = Caller(lab), Caller(lab)
        lab.await_counts(caller.ask, [1, 1])
        with lab.proxy.config_file.open("a") as config:
            config.write('emergency.numbers.4711 = "sos"\n')
        lab.proxy.process.send_signal(signal.SIGHUP)
        lab.events.until("the reload", lambda: "reloaded" in lab.proxy.log())
        flooder.ask()
        caller.received.clear()

        def flood():
            early = caller.send(caller.request("REGISTER", "sip:h").set("Max-Forwards", "0"))
            for method, count in [("INVITE", 3000), ("REGISTER", 3000), ("ACK", 1500)]:
                junk = f"{method} sip:h SIP/2.0\r\nSubject: {'x':100}\r\n\r\n"
                for _ in range(count):
                    flooder.channel.send(junk.encode())
            return early, caller.send(caller.request("INVITE", "tel:4711"))

        early, invite = self.stopped(lab, flood)
        lab.ecscf.expect(invite)
        caller.expect_status(early, 483)
        self.assertEqual(caller.received[0].transaction, invite.transaction)
        shed = [lab.shed(lane) for lane in ("emergency", "in_progress", "new", "register")]
        self.assertEqual(shed, [0, 0, 3000 - 2048, 3001 - 2048])

    def test_the_lanes_are_those_of_the_sockets(self):
        numbers = ["112", "123456789012", *map(str, range(7000, 7400))]
        config = {f"emergency.numbers.{number}": "sos" for number in numbers}
        listeners = [f"udp:{self.prefix}10:5060", f"udp:[{IPV6}10]:5060"]
        lab = XdpLab(self, self.prefix)
        lab.network.add_address(lab.events, "access0", f"{IPV6}10", 64)
        config |= {"access.listen": listeners, "limits.source_rate": 0, "node.workers": 1}
        self.assertTrue(lab.spawn(CONFIG | config, AS_THE_UNIT).starts(), lab.proxy.log())
        sender = Caller(lab)
        sender.ask()

        def starting(*lines):
            return [f"{line} SIP/2.0\r\n".ljust(100, "x") for line in lines]

        def holding(start, text, offsets, after):
            return [start.ljust(offset, "x") + text + "x" * after for offset in offsets]

        emergency = starting(
            "INVITE urn:service:sos",
            "MESSAGE URN:Service:SOS.police",
            "INVITE <urn:service:sos>",
            "SUBSCRIBE sip:urn%3aservice%3Asos@h",
            "OPTIONS sips:7399;phone-context=x@h",
            "INVITE TEL:(1)-1.2",
            "INVITE sip:%31%31%32@h",
            "INVITE tel:+1-234-%35678-9012",
        )
        for after in (8, 200):
            emergency += holding("INVITE sip:h ", "_" * 11, range(100, 1260, 13), after)
            emergency += holding("REGISTER sip:h ", ";sos>", range(100, 1000, 13), after)
        new = starting("INVITE tel:1120", "INVITE tel:%3112%30", "INVITE urn:service:test.sos")
        new += holding("INVITE sip:h ", "___", range(0, 1400, 7), 0)
        register = starting("CANCEL sip:h") + holding("REGISTER ", ";so", range(96, 1400, 7), 0)
        full = starting("INVITE sip:h", "REGISTER sip:h") * 2048

        def send():
            for message in full + emergency + new + register:
                sender.channel.send(message.encode())

        taken = lab.frames()[0] + len(full) + len(emergency)
        self.stopped(lab, send)
        lab.events.until("every frame", lambda: lab.frames()[0] == taken)
        self.assertEqual([lab.shed("new"), lab.shed("register")], [len(new), len(register)])
        lab.finish()

    def test_no_emergency_call_is_lost_in_a_flood(self):
        # Three workers on one queue, so that some calls are handed over.
        lab = self.start({"node.workers": 3, "limits.source_rate": 0})
        flooder, callers = Caller(lab), [Caller(lab) for _ in range(6)]
        for caller in callers:
            caller.ask()
        junk = str(flooder.ready(flooder.request("INVITE", "tel:+15555550000", "x" * 600)))
        with lab.radio.entered():
            command = [sys.executable, "-c", FLOODER, lab.access, junk]
            flood = self.enterContext(subprocess.Popen(command, stdin=subprocess.PIPE))
        # It would only fill this process with the flood.
        lab.events.drop(lab.tap)

        def overflows():
            before = lab.shed("new")
            self.stopped(lab, lambda: lab.events.pause(0.1))
            return lab.shed("new") > before

        for _ in range(5):
            lab.events.until("the lane to overflow", overflows)
            for caller in callers:
                caller.call("urn:service:sos")
        self.assertIsNone(flood.poll())
        self.assertEqual(lab.shed("emergency"), 0)

    def test_a_source_that_floods_the_emergency_lane_is_moved_out_of_it(self):
        lab = self.start({"limits.source_rate": 2})
        flooder, caller = Caller(lab), Caller(lab)
        for party in (flooder, caller):
            party.ask()
        junk = f"INVITE urn:service:sos SIP/2.0\r\nSubject: {'x':100}\r\n\r\n".encode()
        self.stopped(lab, lambda: [flooder.channel.send(junk) for _ in range(3000)])
        caller.call("urn:service:sos")
        self.assertGreater(lab.shed("new"), 0)


class Host(XdpTest):
    def test_queues_are_shared_out_among_any_number_of_workers(self):
        lab = self.start({"node.workers": 2}, SeveralQueues)
        callers = [Caller(lab) for _ in range(12)]
        for queue in range(3):
            self.assertIn(f"queue={queue} attach=native mode=copy", lab.proxy.log())
        for workers in (1, 3):
            lab.proxy.upgrade(workers)
            for caller in callers:
                lab.await_counts(caller.ask, [1, 1])

    def test_it_attaches_in_generic_mode_where_the_driver_refuses(self):
        lab = XdpLab(self, self.prefix)
        # veth takes no program while its peer may send frames larger than a page.
        lab.radio.ip("link set radio0 mtu 9000")
        lab.network.ip("link set access0 mtu 9000")
        self.assertTrue(lab.spawn(CONFIG | {"node.workers": 1}).starts(), lab.proxy.log())
        self.assertIn("attach=generic mode=copy", lab.proxy.log())
        caller = Caller(lab)
        lab.await_counts(caller.ask, [1, 1])
        large = caller.request(text="x" * 3000)
        self.assertEqual(lab.counted(lambda: exchange(caller, lab.ecscf, large)), [0, 1])
        lab.finish()

    def test_it_takes_only_an_address_that_the_interface_has(self):
        lab = self.start()
        caller = Caller(lab)
        lab.network.ip(
            f"address add {self.prefix}9/24 dev access0 noprefixroute",
            f"address add {lab.access}/32 dev lo",
        )
        lab.network.sysctl("net/ipv4/conf/access0/promote_secondaries", 1)
        lab.network.ip(f"address delete {lab.access}/24 dev access0")
        lab.network.ip(f"route replace {caller.address} dev access0")
        lab.await_counts(caller.ask, [0, 0])
        lab.network.ip(f"address add {lab.access}/24 dev access0")
        lab.await_counts(caller.ask, [1, 1])

    def test_no_frame_passes_for_a_peer_on_this_host(self):
        lab, peer = XdpLab(self, self.prefix), "198.51.100.1"
        lab.network.ip(f"address add {peer}/32 dev lo")
        config = {"core.listen": [f"udp:{lab.access}:5062"], "core.trusted": [f"{peer}/32"]}
        self.assertTrue(lab.spawn(CONFIG | config, AS_THE_UNIT).starts(), lab.proxy.log())
        wire = self.enterContext(lab.radio.socket(socket.AF_PACKET, socket.SOCK_RAW))
        wire.bind(("radio0", 0))
        caller = Caller(lab)
        for source in (peer, caller.address):
            headers = Ether(src=RADIO_MAC, dst=OWN_MAC) / IP(src=source, dst=lab.access)
            request = bytes(caller.ready(caller.request()))
            wire.send(bytes(headers / UDP(sport=5060, dport=5062) / request))
        lab.proxy.await_refusal("untrusted")
        self.assertEqual(lab.frames()[0], 1)
        lab.finish()

    def test_it_goes_on_after_the_interface_was_down(self):
        lab = self.start()
        caller = Caller(lab)
        lab.await_counts(caller.ask, [1, 1])
        lab.network.ip("link set access0 down", "link set access0 up")
        lab.events.until("the carrier", lambda: "state UP" in lab.shown("link", "show", "access0"))
        lab.await_counts(caller.ask, [1, 1])

    def test_the_kernel_sends_while_its_tables_cannot_be_read(self):
        lab = self.start()
        caller, pid = Caller(lab), lab.proxy.process.pid
        lab.await_counts(caller.ask, [1, 1])
        usual = resource.prlimit(pid, resource.RLIMIT_NOFILE)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, usual[1]))
        lab.radio.ip(f"link set radio0 address {OTHER_MAC}")
        lab.network.ip(f"neighbour replace {caller.address} dev access0 lladdr {OTHER_MAC}")
        lab.events.until("the warning", lambda: "cannot read the kernel's" in lab.proxy.log())
        caller.ask()
        resource.prlimit(pid, resource.RLIMIT_NOFILE, usual)
        lab.await_counts(caller.ask, [1, 1])

    def test_a_kill_leaves_nothing_attached(self):
        lab = self.start()
        caller = Caller(lab)
        lab.await_counts(caller.ask, [1, 1])
        self.assertIn("xdp", lab.shown("link", "show", "access0"))
        lab.proxy.stop(signal.SIGKILL)
        self.assertNotIn("xdp", lab.shown("link", "show", "access0"))
        self.assertTrue(lab.spawn(CONFIG | {"node.workers": 1}).starts(), lab.proxy.log())
        lab.await_counts(caller.ask, [1, 1])

    def test_what_stops_it_is_named_at_the_start_and_by_the_doctor(self):
        lab = self.start()
        running = lab.proxy
        lab.folder = self.enterContext(tempfile.TemporaryDirectory())
        lab.network.ip("link add spare0 type veth peer name spare1")
        config = {
            "access.security": ["ip"],
            "access.listen": ["udp:127.0.0.1:6000"],
            "core.listen": ["udp:127.0.0.1:6001"],
        }

        def without(capabilities):
            return ["setpriv", f"--bounding-set={capabilities}", "--inh-caps=-all"]

        small = ["prlimit", "--memlock=8388608", *without("-ipc_lock")]
        for interface, wrapper, words in [
            ("eth7", [], "no interface of this host, which has lo, "),
            ("lo", [], "not an Ethernet interface"),
            ("access0", [], "perhaps another Mayday"),
            ("spare0", without("-bpf,-sys_admin"), "needs CAP_BPF"),
            ("spare0", without("-net_raw"), "CAP_NET_RAW"),
            ("spare0", small, "LimitMEMLOCK"),
        ]:
            with self.subTest(words):
                proxy = lab.spawn(config | {"af_xdp.interfaces": [interface]}, wrapper)
                self.assertFalse(proxy.starts())
                self.assertEqual(proxy.process.returncode, 1)
                self.assertIn(words, proxy.log())
                command = [os.environ["MAYDAY_BIN"], "doctor", "--config", proxy.config_file]
                with lab.network.entered():
                    doctor = subprocess.run(
                        [*wrapper, *command], capture_output=True, text=True, check=False
                    )
                self.assertRegex(doctor.stdout, f"FAIL +AF_XDP .*{words}")
        lab.proxy = running
