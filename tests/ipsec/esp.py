"""The ESP side of a handset.

Its SIP side uses plain sockets in a namespace of its own, `inside`, whose only way out is a TUN
device. So the kernel does TCP, and checks the lengths and checksums of all that Mayday sends.
What crosses that device is sealed or opened here. The kernel of the `radio` namespace fragments
and reassembles the ESP packets.
"""

import socket
import struct

from scapy.layers import inet, inet6

from namespace import family
from packets import ESP, IPV4, IPV6, TCP, UDP, Packet

NAT_T_PORT = 4500
SYN = 0x02


class Esp:
    def __init__(self, lab, address, *, tunnel):
        self.lab, self.address, self.tunnel = lab, address, tunnel
        self.sets = []
        # The set of the last successful authentication.
        self.established = None
        self.largest_sent = self.largest_received = self.fragments_sent = 0
        # The SA of each datagram, and of each piece of a stream by the stream's ports.
        self.datagrams, self.streams = [], {}
        self.fragmented = {}

        self.inside = lab.namespace()
        self.tun = self.inside.tun("ims0")
        # Transport mode protects whole datagrams only (RFC 4301 4.1).
        self.inside.ip(f"link set ims0 mtu {1280 if tunnel else 65000} up")
        if address.startswith("127."):
            self.inside.sysctl("net/ipv4/conf/ims0/route_localnet", 1)
        self.inside.add_address(lab.events, "ims0", address, 128 if ":" in address else 32)
        self.inside.ip(f"route add {lab.access} dev ims0")
        lab.events.watch(self.tun, self.on_inside)
        self.outside = self.open_outside()

    def open_outside(self):
        if self.tunnel:
            # A NAT gives the handset's port 4500 any number.
            outside = self.lab.radio.bound(socket.SOCK_DGRAM, self.address, 0)
        else:
            outside = self.lab.radio.bound(socket.SOCK_RAW, self.address, 0, ESP)
        self.lab.events.watch(outside, self.on_outside)
        return outside

    def change_outer_port(self):
        """The NAT forgets its mapping, and makes another."""
        former, self.outside = self.outside, self.open_outside()
        self.lab.events.drop(former)

    def send(self, packet):
        self.largest_sent = max(self.largest_sent, len(packet))
        self.outside.sendto(packet, (self.lab.access, NAT_T_PORT if self.tunnel else 0))

    def seal_datagram(self, sa, ports, data, sequence):
        ip = inet6.IPv6 if family(self.address) == socket.AF_INET6 else inet.IP
        udp = inet.UDP(sport=ports[0], dport=ports[1])
        whole = bytes(ip(src=self.address, dst=self.lab.access) / udp / data)
        return self.seal(sa, whole, sequence)

    def seal(self, sa, whole, sequence=None):
        if self.tunnel:
            return sa.seal(self.tunnel_header(), whole, sequence)
        packet = Packet.parse(whole)
        return sa.seal(packet.protocol, packet.payload, sequence)

    def on_inside(self):
        data = self.tun.read(65536)
        packet = Packet.parse(data)
        if packet.protocol not in (TCP, UDP):
            return
        if packet.offset:
            sa = self.fragmented[packet.identification]
            self.fragments_sent += 1
        else:
            sa = self.fragmented[packet.identification] = self.outbound_sa(packet.ports())
        self.send(self.seal(sa, data))

    def outbound_sa(self, ports):
        # The server port is the same in every set, so the established one goes first.
        sets = filter(None, [self.established, *reversed(self.sets)])
        return next(sa for s in sets for sa in (s.uc_ps, s.us_pc) if sa.ports == ports)

    def on_outside(self):
        data, source = self.outside.recvfrom(65536)
        assert source[:2] == (self.lab.access, NAT_T_PORT if self.tunnel else 0), source
        if not self.tunnel and family(self.address) == socket.AF_INET:
            data = Packet.parse(data).payload
        self.largest_received = max(self.largest_received, len(data))
        (spi,) = struct.unpack_from("!I", data)
        found = [sa for s in self.sets for sa in (s.ps_uc, s.pc_us) if sa.spi == spi]
        assert found, f"ESP with the unknown SPI {spi}"
        sa = found[-1]

        next_header, payload = sa.open(data)
        if self.tunnel:
            assert next_header == self.tunnel_header(), next_header
            packet = Packet.parse(payload)
            assert (packet.source, packet.destination) == (self.lab.access, self.address), packet
        else:
            packet = Packet(self.lab.access, self.address, next_header, payload)
        if packet.offset == 0:
            assert packet.ports() == sa.ports, f"ports {packet.ports()} on {sa}"
            self.note(sa, packet)
        self.tun.write(payload if self.tunnel else bytes(packet))

    def tunnel_header(self):
        return IPV6 if family(self.address) == socket.AF_INET6 else IPV4

    def note(self, sa, packet):
        if packet.protocol == UDP:
            self.datagrams.append((packet.payload[8:], sa))
            return
        sequence, header, flags = struct.unpack_from("!4xI4xBB", packet.payload)
        if flags & SYN and self.streams.get(sa.ports, [None])[0] != sequence + 1:
            self.streams[sa.ports] = (sequence + 1, [])
        if length := len(packet.payload) - (header >> 4) * 4:
            first, pieces = self.streams[sa.ports]
            start = (sequence - first) % 2**32
            pieces.append((range(start, start + length), sa))

    def sa_of_datagram(self, data):
        return next(sa for start, sa in self.datagrams if data.startswith(start))

    def sa_of_stream(self, ports, offset):
        return next(sa for piece, sa in self.streams[ports][1] if offset in piece)
