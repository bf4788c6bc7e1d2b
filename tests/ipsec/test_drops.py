"""Bad packets are dropped and counted by reason, and the handset is served as before."""

import os
import socket

from associations import SaSet
from events import PATIENCE
from flows import message_from, originate, register
from lab import IPV6, LabTest
from packets import UDP
from party import add_via
from suites import USUAL

# One of each construction.
SUITES = [USUAL, "hmac-sha2-256-128+null", "null+aes-gcm-us", "aes-gmac+null"]


class Ipv4(LabTest):
    def setUp(self):
        self.start()
        self.dropped = []

    def handsets(self):
        return [register(self.lab.handset(suites=[suite])) for suite in SUITES]

    def doomed(self, handset):
        self.dropped.append(message_from(handset))
        return self.dropped[-1]

    def assert_counted(self, **totals):
        # A handset's packets are read in order, so this shows that the bad ones were.
        for handset in self.lab.handsets:
            originate(handset)
        for reason in totals:
            self.lab.proxy.await_refusal(reason)
        self.lab.proxy.stop()
        self.assertEqual(self.lab.proxy.refusals(), totals)
        self.lab.events.drain()
        self.assertFalse(any(map(self.lab.scscf.has_seen, self.dropped)))

    def test_replayed(self):
        for handset in self.handsets():
            # Late is not replayed, within the window (RFC 4303 3.4.3).
            for sequence in (5000, 4990):
                request = message_from(handset)
                packet = handset.sealed(request, sequence=sequence)
                handset.esp.send(packet)
                self.lab.scscf.expect(request)
                handset.esp.send(packet)
            for sequence in (4990, 100):
                handset.esp.send(handset.sealed(self.doomed(handset), sequence=sequence))
            handset.current.uc_ps.cipher.seq_num = 5001
        self.assert_counted(esp_replayed=4 * len(SUITES))

    def test_truncated(self):
        for handset in self.handsets():
            for length in (8, 12, 20):
                handset.esp.send(handset.sealed(self.doomed(handset))[:length])
            # What is left of this one could be a whole packet.
            handset.esp.send(handset.sealed(self.doomed(handset))[:-16])
        self.assert_counted(esp_truncated=3 * len(SUITES), esp_integrity=len(SUITES))

    def test_wrongly_keyed_or_changed(self):
        for handset in self.handsets():
            good = handset.current
            bad = SaSet(good.suite, os.urandom(16), os.urandom(16), good.ue, good.pcscf)
            # If this moved the window, all later packets would be too old.
            handset.esp.send(handset.sealed(self.doomed(handset), bad.uc_ps, sequence=2**31))
            for at in (8, 100, -1):
                packet = bytearray(handset.sealed(self.doomed(handset)))
                packet[at] ^= 1
                handset.esp.send(packet)
        self.assert_counted(esp_integrity=4 * len(SUITES))

    def test_wrong_port(self):
        handset = register(self.lab.handset())
        sas = handset.current
        uc, ps = sas.uc_ps.ports
        for ports in [(uc + 1, ps), (uc, 5060), (uc, sas.pcscf.port_c), sas.us_pc.ports]:
            handset.esp.send(handset.sealed(self.doomed(handset), ports=ports))
        handset.esp.send(handset.sealed(self.doomed(handset), sas.us_pc, ports=(uc, ps)))
        self.assert_counted(esp_wrong_port=5)

    def test_malformed_inside(self):
        handset = register(self.lab.handset())
        sa = handset.current.uc_ps
        too_long = b"".join(field.to_bytes(2, "big") for field in (*sa.ports, 999, 0))
        handset.esp.send(sa.seal(UDP, too_long))
        self.assert_counted(esp_malformed=1)

    def test_unknown_spi(self):
        handset = register(self.lab.handset())
        packet = handset.sealed(self.doomed(handset))
        handset.esp.send(bytes([packet[0] ^ 0x40]) + packet[1:])
        self.assert_counted(esp_unknown_spi=1)

    def test_a_good_packet_from_another_address(self):
        handset, neighbour = register(self.lab.handset()), register(self.lab.handset())
        neighbour.esp.send(handset.sealed(self.doomed(handset)))
        self.assert_counted(esp_unknown_spi=1)

    def test_clear_text_to_the_server_port(self):
        self.send_clear_text(lambda sas: sas.uc_ps)

    def test_clear_text_to_the_client_port(self):
        self.send_clear_text(lambda sas: sas.us_pc)

    def send_clear_text(self, choose_sa):
        handset = register(self.lab.handset())
        source, destination = choose_sa(handset.current).ports
        request = add_via(self.doomed(handset), "UDP", handset.sent_by())
        with self.lab.radio.bound(socket.SOCK_DGRAM, handset.address, source) as clear:
            clear.sendto(bytes(request), (self.lab.access, destination))
        self.assert_counted(esp_clear_text=1)

    def test_a_clear_connection_is_refused(self):
        lab = self.lab
        handset = register(lab.handset("TCP"))
        for source, destination in (handset.current.uc_ps.ports, handset.current.us_pc.ports):
            with lab.radio.bound(socket.SOCK_STREAM, handset.address, source) as clear:
                clear.settimeout(PATIENCE)
                self.assertRaises(ConnectionRefusedError, clear.connect, (lab.access, destination))
        # The kernel's refusals were in the clear.
        lab.events.drain()
        lab.captured.clear()
        originate(handset)

    def test_another_user(self):
        handset, other = register(self.lab.handset()), register(self.lab.handset())
        request = self.doomed(handset).set("From", f"<{other.impu}>;tag=1")
        handset.send(request.set("P-Preferred-Identity", f"<{other.impu}>"))
        self.assert_counted(not_sa_user=1)


class Ipv6(Ipv4):
    prefix = IPV6
