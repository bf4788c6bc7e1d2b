"""UDP-encapsulated tunnel mode (TS 33.203 annex M, RFC 3948).

The NAT is simulated: the handset's first Via has a private address, and its packets come from a
public one, with any port.
"""

import socket

from esp import NAT_T_PORT
from flows import (
    Authentication,
    call_112,
    call_back,
    message_from,
    originate,
    received_address,
    register,
    terminate,
)
from lab import IPV6, LabTest

KEEP_ALIVE = b"\xff"


class Udp(LabTest):
    def test_112_and_the_callback(self):
        lab = self.start()
        handset = lab.handset(self.transport, nat=True)
        attempt = Authentication(handset).ask().be_challenged()
        self.assertEqual(received_address(attempt.challenge), handset.address)
        attempt.answer().be_accepted()
        handset.esp.send(KEEP_ALIVE)
        register(handset)
        call_112(handset).exchange(handset, "BYE")
        handset.esp.send(KEEP_ALIVE)
        call_back(handset).exchange(lab.scscf, "BYE")
        lab.proxy.stop()
        self.assertEqual(lab.proxy.refusals(), {})

    def test_a_call_follows_the_outer_port(self):
        lab = self.start()
        handset = register(lab.handset(self.transport, nat=True))
        call = call_112(handset)
        handset.esp.change_outer_port()
        call.exchange(handset, "INFO")
        call.exchange(lab.ecscf, "BYE")

    def test_large_messages(self):
        lab = self.start()
        handset = register(lab.handset(self.transport, nat=True))
        text = " ".join(map(str, range(2000)))
        originate(handset, text)
        terminate(handset, text)
        if self.transport == "UDP":
            self.assertGreater(handset.esp.fragments_sent, 6)


class Tcp(Udp):
    transport = "TCP"


class UdpIpv6(Udp):
    prefix = IPV6


class Guards(LabTest):
    def test_only_a_new_and_genuine_packet_moves_the_outer_port(self):
        lab = self.start()
        handset = register(lab.handset(nat=True))
        packet = handset.sealed(message_from(handset))
        handset.esp.send(packet)
        lab.scscf.take("the MESSAGE", lambda message: message.method == "MESSAGE")
        forged = packet[:4] + (1000).to_bytes(4, "big") + packet[8:]
        with lab.radio.bound(socket.SOCK_DGRAM, handset.address, 0) as other:
            for data in (KEEP_ALIVE, packet, forged):
                other.sendto(data, (lab.access, NAT_T_PORT))
            lab.proxy.await_refusal("esp_replayed")
            lab.proxy.await_refusal("esp_integrity")
            terminate(handset)

    def test_transport_mode_behind_a_nat_gets_no_answer(self):
        lab = self.start()
        handset = lab.handset(nat=True)
        handset.mode = "trans"
        ignored = handset.send(handset.register_request(handset.offer(), None))
        handset.mode = "UDP-enc-tun"
        register(handset)
        self.assertFalse(lab.scscf.has_seen(ignored) or handset.has_seen(ignored))
