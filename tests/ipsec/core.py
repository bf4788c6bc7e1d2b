"""Stand-ins for the S-CSCF, which is also the registrar, and for the E-CSCF."""

import base64
import os
import socket

from party import Datagrams, Party, add_via
from sip import new_request, uri_of

HOME = "ims.mnc001.mcc001.3gppnetwork.org"
# The addresses of the lab configuration.
MAYDAY = ("127.0.0.11", 5060)
SCSCF, ECSCF = "127.0.0.20", "127.0.0.31"


class Peer(Party):
    def __init__(self, lab, address):
        super().__init__(lab.events)
        self.host_port = f"{address}:5080"
        bound = lab.network.bound(socket.SOCK_DGRAM, address, 5080)
        self.channel = Datagrams(self, bound, lab.core)

    def contact(self):
        return f"sip:{self.host_port}"

    def send(self, request):
        self.channel.send(add_via(request, "UDP", self.host_port))
        return request

    def respond(self, _request, response):
        self.channel.send(response)
        return response


class Scscf(Peer):
    def __init__(self, lab):
        super().__init__(lab, lab.scscf_address)
        # Every CK and IK that it has given out.
        self.keys = []
        self.bindings = {}

    def challenge(self, register):
        """Returns the nonce, CK and IK. No USIM is modelled: the handset is simply told them."""
        nonce, ck, ik = base64.b64encode(os.urandom(32)).decode(), os.urandom(16), os.urandom(16)
        self.keys += [ck, ik]
        value = (
            f'Digest realm="{HOME}", nonce="{nonce}", algorithm=AKAv1-MD5, ck="{ck.hex()}"'
            f', ik="{ik.hex()}", qop="auth,auth-int"'
        )
        self.respond(register, register.response(401).set("WWW-Authenticate", value))
        return nonce, ck, ik

    def accept(self, register, handset):
        expires = min(int(register["Expires"]), 3600)
        self.bindings[handset] = register
        ok = (
            register.response(200)
            .set("Contact", f"{register['Contact']};expires={expires}")
            .set("Path", *register.values("Path"))
            .set("P-Associated-URI", f"<{handset.impu}>, <{handset.tel}>")
            .set("Service-Route", f"<sip:orig@{self.host_port};lr>")
        )
        return self.respond(register, ok)

    def request(self, method, handset):
        register = self.bindings[handset]
        return (
            new_request(method, uri_of(register["Contact"]), "tel:+15555559999", handset.impu)
            .set("Route", *register.values("Path"))
            .set("P-Asserted-Identity", "<tel:+15555559999>")
            .set("Contact", f"<{self.contact()}>")
        )
