"""IP headers, read and written without the cost of scapy's dissection."""

import socket
import struct
from typing import NamedTuple

from scapy.utils import checksum

IPV4, TCP, UDP, IPV6, FRAGMENT, ESP = 4, 6, 17, 41, 44, 50


class Packet(NamedTuple):
    source: str
    destination: str
    protocol: int
    payload: bytes
    # Of a fragment.
    identification: int = 0
    offset: int = 0

    @classmethod
    def parse(cls, data):
        if data[0] >> 4 == 4:
            length, identification, fragment, protocol = struct.unpack_from("!2xHHHxB", data)
            ends = [socket.inet_ntop(socket.AF_INET, data[at : at + 4]) for at in (12, 16)]
            payload = data[(data[0] & 15) * 4 : length]
            return cls(*ends, protocol, payload, identification, (fragment & 0x1FFF) * 8)
        ends = [socket.inet_ntop(socket.AF_INET6, data[at : at + 16]) for at in (8, 24)]
        if data[6] != FRAGMENT:
            return cls(*ends, data[6], data[40:])
        protocol, fragment, identification = struct.unpack_from("!BxHI", data, 40)
        return cls(*ends, protocol, data[48:], identification, fragment & ~7)

    def ports(self):
        """Source and destination, or None if it does not start with a UDP or TCP header."""
        has_ports = self.protocol in (TCP, UDP) and self.offset == 0
        return struct.unpack_from("!HH", self.payload) if has_ports else None

    def __bytes__(self):
        ends, length = (self.source, self.destination), len(self.payload)
        if ":" in self.source:
            addresses = b"".join(socket.inet_pton(socket.AF_INET6, end) for end in ends)
            header = struct.pack("!IHBB", 6 << 28, length, self.protocol, 64) + addresses
        else:
            addresses = b"".join(map(socket.inet_aton, ends))
            start = struct.pack("!BxH4xBB", 0x45, 20 + length, 64, self.protocol)
            header = start + struct.pack("!H", checksum(start + addresses)) + addresses
        return header + self.payload
