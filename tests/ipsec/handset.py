"""The SIP side of a handset (TS 24.229 5.1, TS 33.203 7)."""

import itertools
import socket

from associations import SaSet, Side
from core import HOME
from esp import Esp
from party import Connection, Datagrams, Party, add_via
from sip import host_port, new_request, parameters, unique
from suites import USUAL

PORT_US = 7100
# What the handset calls itself behind the NAT. Nothing is ever sent there.
PRIVATE = {False: "198.51.100.7", True: "2001:db8:ffff::7"}


class Handset(Party):
    def __init__(self, lab, address, user, transport, *, suites=(USUAL,), sos=False, nat=False):
        super().__init__(lab.events)
        self.lab, self.address, self.transport = lab, address, transport
        self.suites, self.sos, self.nat = suites, sos, nat
        self.mode = "UDP-enc-tun" if nat else "trans"
        self.impi = f"0010177777{user:05}@{HOME}"
        self.impu, self.tel = f"sip:+1555555{user:04}@{HOME}", f"tel:+1555555{user:04}"
        self.instance = f"urn:gsma:imei:00100100-{user:06}-0"
        self.call_id, self.sequence = f"{unique()}@lab.invalid", itertools.count(1)
        self.offers = itertools.count()
        # The 200 to its last REGISTER.
        self.registration = None

        self.esp = Esp(lab, address, tunnel=nat)
        self.unprotected = None
        # From each set's client port; and to the server port, in the order in which they came.
        self.clients, self.accepted = {}, []
        server = self.esp.inside.bound(socket.SOCK_DGRAM, address, PORT_US)
        Datagrams(self, server, (lab.access, lab.port_pc), self.esp)
        if transport == "TCP":
            self.listen()

    @property
    def current(self):
        return self.esp.established

    def listen(self):
        listener = self.stream(PORT_US)
        listener.listen()
        self.events.watch(
            listener, lambda: self.accepted.append(Connection(self, listener.accept()[0], self.esp))
        )

    def stream(self, port):
        bound = self.esp.inside.bound(socket.SOCK_STREAM, self.address, port)
        # Segments must fit the link together with ESP's overhead.
        bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1200)
        return bound

    def offer(self):
        """A new client port and new SPIs. All handsets choose the same, and some above 2^31."""
        count = next(self.offers)
        return Side(7101 + count, PORT_US, 4_000_000_000 + count, 31_000 + count)

    def security_client(self, offer):
        entries = []
        for suite in self.suites:
            alg, ealg = suite.split("+")
            # Many phones leave out the defaults.
            mode = "" if self.mode == "trans" else f"; prot=esp; mod={self.mode}"
            entries.append(
                f"ipsec-3gpp; alg={alg}; ealg={ealg}{mode}; spi-c={offer.spi_c}"
                f"; spi-s={offer.spi_s}; port-c={offer.port_c}; port-s={offer.port_s}"
            )
        return ",".join(entries)

    def agree(self, offer, challenge, ck, ik):
        """Makes the temporary set from the first entry of Security-Server that it supports."""
        entries = [parameters(value) for value in challenge.values("Security-Server")]
        suite, entry = next(
            (suite, entry)
            for entry in entries
            if (suite := f"{entry['alg']}+{entry.get('ealg', 'null')}") in self.suites
            and entry.get("mod", "trans") == self.mode
        )
        pcscf = Side(*(int(entry[name]) for name in ("port-c", "port-s", "spi-c", "spi-s")))
        assert pcscf[:2] == (self.lab.port_pc, self.lab.port_ps), pcscf
        spis = {*pcscf[2:], *offer[2:]}
        assert len(spis) == 4 and min(spis) > 255, spis
        sa_set = SaSet(suite, ck, ik, offer, pcscf)
        # The same in meaning, but not in bytes: iPhones sort the parameters.
        sa_set.security_verify = ", ".join(
            ";".join(["ipsec-3gpp", *(f"{name}={value}" for name, value in sorted(entry.items()))])
            for entry in entries
        )
        self.esp.sets.append(sa_set)
        return sa_set

    def sent_by(self, *, protected=True):
        if protected:
            return host_port(self.address, PORT_US)
        return host_port(PRIVATE[":" in self.address] if self.nat else self.address, 5060)

    def contact(self, *, protected=True):
        return f"sip:{self.sent_by(protected=protected)}"

    def register_request(self, offer, sa_set, nonce="", expires=600_000):
        """A REGISTER to be sent over `sa_set`, or in the clear if that is None."""
        identity = f"sip:{self.impi}"
        contact = self.contact(protected=bool(sa_set)) + (";sos" if self.sos else "")
        credentials = (
            f'Digest username="{self.impi}",realm="{HOME}",uri="sip:{HOME}",nonce="{nonce}"'
            f',response="{"0123456789abcdef" * 2 if nonce else ""}"'
        )
        request = (
            new_request("REGISTER", f"sip:{HOME}", identity, identity)
            .set("Call-ID", self.call_id)
            .set("CSeq", f"{next(self.sequence)} REGISTER")
            .set("Contact", f'<{contact}>;+sip.instance="<{self.instance}>"')
            .set("Expires", str(expires))
            .set("Supported", "path, gruu")
            .set("Authorization", credentials)
            .set("Security-Client", self.security_client(offer))
        )
        return self.with_agreement(request, sa_set)

    def request(self, method, uri):
        route = f"<sip:{host_port(self.lab.access, self.lab.port_ps)};lr>"
        request = (
            new_request(method, uri, self.impu)
            .set("Route", route, *self.registration.values("Service-Route"))
            .set("P-Preferred-Identity", f"<{self.impu}>")
            .set("Contact", f"<{self.contact()}>")
        )
        return self.with_agreement(request, self.current)

    @staticmethod
    def with_agreement(request, sa_set):
        if sa_set:
            request.set("Security-Verify", sa_set.security_verify)
        return request.set("Require", "sec-agree").set("Proxy-Require", "sec-agree")

    def send(self, request):
        return self.send_over(self.current, request)

    def send_over(self, sa_set, request):
        channel = self.client(sa_set) if sa_set else self.clear_channel()
        channel.send(add_via(request, self.transport, self.sent_by(protected=bool(sa_set))))
        return request

    def sealed(self, request, sa=None, *, ports=None, sequence=None):
        """The ESP packet of a request over UDP, for a test to send as it likes."""
        sa = sa or self.current.uc_ps
        data = bytes(add_via(request, "UDP", self.sent_by()))
        return self.esp.seal_datagram(sa, ports or sa.ports, data, sequence)

    def respond(self, request, response):
        # Over UDP, responses too go from the client port to the server port (TS 33.203 7.1).
        over_tcp = request.channel.transport == "TCP"
        (request.channel if over_tcp or not self.current else self.client(self.current)).send(
            response
        )
        return response

    def client(self, sa_set):
        if sa_set not in self.clients:
            port, peer = sa_set.ue.port_c, (self.lab.access, sa_set.pcscf.port_s)
            if self.transport == "TCP":
                self.clients[sa_set] = Connection.connect(self, self.stream(port), peer, self.esp)
            else:
                bound = self.esp.inside.bound(socket.SOCK_DGRAM, self.address, port)
                self.clients[sa_set] = Datagrams(self, bound, peer, self.esp)
        return self.clients[sa_set]

    def clear_channel(self):
        if not self.unprotected:
            peer = (self.lab.access, 5060)
            if self.transport == "TCP":
                bound = self.lab.radio.bound(socket.SOCK_STREAM, self.address, 0)
                self.unprotected = Connection.connect(self, bound, peer)
            else:
                bound = self.lab.radio.bound(
                    socket.SOCK_DGRAM, self.address, 0 if self.nat else 5060
                )
                self.unprotected = Datagrams(self, bound, peer)
        return self.unprotected

    def expect(self, sent, over=()):
        """As for any party; it must come over the current set, or one of `over`."""
        return self.check_protection(super().expect(sent), over or [self.current])

    def expect_status(self, request, status, over=()):
        response = super().expect_status(request, status)
        return self.check_protection(response, over or [self.current])

    def check_protection(self, message, sets):
        """TS 33.203 7.1. The ESP side has checked that the ports are those of the SA."""
        assert message.channel.transport == self.transport, f"wrong transport:\n{message}"
        on_own_connection = self.transport == "TCP" and message.status
        allowed = [s and (s.ps_uc if on_own_connection else s.pc_us) for s in sets]
        assert message.sa in allowed, f"on {message.sa}, not {allowed}:\n{message}"
        return message
