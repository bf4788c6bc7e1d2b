"""Registration, 112 and the callback, over each transport and address family."""

from flows import call_112, call_back, originate, register, terminate
from lab import IPV6, LOOPBACK, LabTest


class UdpIpv4(LabTest):
    def test_112_in_a_normal_registration(self):
        lab = self.start()
        handset = register(lab.handset(self.transport))
        self.assertEqual(lab.proxy.tables()["security_associations"], 4)
        originate(handset)
        terminate(handset)
        register(handset)
        call_112(handset).exchange(handset, "BYE")
        call_back(handset).exchange(lab.scscf, "BYE")

    def test_112_in_an_emergency_registration(self):
        lab = self.start()
        normal = register(lab.handset(self.transport, user=1))
        # The emergency bearer gives the same phone a second address.
        handset = register(lab.handset(self.transport, user=1, sos=True))
        self.assertEqual(lab.proxy.tables()["security_associations"], 8)
        register(handset)
        call_112(handset, "urn:service:sos").exchange(lab.ecscf, "BYE")
        call_back(handset).exchange(handset, "BYE")
        terminate(normal)

    def test_large_messages(self):
        lab = self.start()
        handset = register(lab.handset(self.transport))
        text = " ".join(map(str, range(2000)))
        originate(handset, text)
        terminate(handset, text)
        if self.transport == "UDP":
            # The link's MTU is 1500.
            self.assertGreater(handset.esp.largest_sent, len(text))
            self.assertGreater(handset.esp.largest_received, len(text))
        else:
            self.assertLessEqual(handset.esp.largest_received, 1500 - 40)


class UdpIpv6(UdpIpv4):
    prefix = IPV6


class TcpIpv4(UdpIpv4):
    transport = "TCP"


class TcpIpv6(TcpIpv4):
    prefix = IPV6


class Loopback(LabTest):
    prefix = LOOPBACK

    def test_the_lab_addresses_serve_esp(self):
        lab = self.start({"access.security": ["ipsec", "ip"]})
        for transport in ("UDP", "TCP"):
            handset = register(lab.handset(transport))
            call_112(handset).exchange(handset, "BYE")
            call_back(handset).exchange(lab.scscf, "BYE")
