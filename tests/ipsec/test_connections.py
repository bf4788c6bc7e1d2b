"""Connections toward a handset run from port_pc to port_us (TS 33.203 7.1)."""

import socket
import struct

from flows import message_to, originate, register, terminate
from lab import IPV6, LabTest


class Ipv4(LabTest):
    def test_a_connection_is_used_again_until_the_handset_closes_it(self):
        lab = self.start()
        handset = register(lab.handset("TCP"))
        for count in (1, 2, 3):
            connection = terminate(handset).channel
            self.assertIs(terminate(handset).channel, connection)
            self.assertEqual(len(handset.accepted), count)
            self.assertEqual(connection.ports, (lab.port_pc, handset.current.ue.port_s))
            connection.socket.shutdown(socket.SHUT_WR)
            lab.events.until("Mayday to close too", lambda c=connection: not c.open)
            # This follows the last ACK, so Mayday has seen that.
            originate(handset)

    def test_a_connection_is_opened_again_after_a_reset(self):
        lab = self.start()
        handset = register(lab.handset("TCP"))
        connection = terminate(handset).channel
        before = lab.proxy.tables()["connections"]
        connection.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        connection.close()
        lab.proxy.await_size("connections", before - 1)
        self.assertIsNot(terminate(handset).channel, connection)

    def test_a_large_request_tries_tcp(self):
        lab = self.start()
        handset = register(lab.handset("UDP"))
        handset.listen()
        sent = lab.scscf.send(message_to(handset, "large " * 400))
        # On a slow machine a copy comes over UDP as well.
        received = handset.take(sent, lambda message: message.channel.transport == "TCP")
        self.assertEqual((received.body, received.sa), (sent.body, handset.current.pc_us))
        lab.scscf.expect(handset.respond(received, received.response(200)))


class Ipv6(Ipv4):
    prefix = IPV6
