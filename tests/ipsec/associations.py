"""The four SAs of one authentication (TS 33.203 7.1)."""

from typing import NamedTuple

from scapy.layers.inet import IP
from scapy.layers.ipsec import ESP
from scapy.packet import Raw

import suites


class Side(NamedTuple):
    """One party's protected ports, and its inbound SPI at each."""

    port_c: int
    port_s: int
    spi_c: int
    spi_s: int


class Sa:
    def __init__(self, name, ports, cipher):
        self.name = name
        # Source and destination.
        self.ports = ports
        self.cipher = cipher
        self.spi = cipher.spi
        # No packet may be numbered 0 (RFC 4303 3.3.3).
        self.sequences_received = {0}
        self.ivs_received = []

    def __repr__(self):
        return f"<SA {self.name} {self.ports} SPI {self.spi}>"

    def seal(self, next_header, payload, sequence=None):
        # ESP covers nothing of the IP header, which the kernel will write.
        packet = IP(src="0.0.0.0", dst="0.0.0.0", proto=next_header) / Raw(payload)
        return bytes(self.cipher.encrypt(packet, seq_num=sequence)[ESP])

    def open(self, packet):
        """Returns the next header and the payload."""
        esp, cipher = ESP(packet), self.cipher
        cipher.check_spi(esp)
        cipher.auth_algo.verify(esp, cipher.auth_key)
        # These are the steps of SecurityAssociation.decrypt, which would go on to rebuild the
        # payload, and so could mend it.
        icv_size = cipher.crypt_algo.icv_size or cipher.auth_algo.icv_size
        plain = cipher.crypt_algo.decrypt(cipher, esp, cipher.crypt_key, icv_size)
        assert len(packet) % 4 == 0, f"{self}: not aligned (RFC 4303 2.4)"
        assert esp.seq not in self.sequences_received, f"{self}: {esp.seq} is not new"
        self.sequences_received.add(esp.seq)
        self.ivs_received.append(plain.iv)
        return plain.nh, bytes(plain.data)


class SaSet:
    def __init__(self, suite, ck, ik, ue, pcscf):
        self.suite, self.ue, self.pcscf = suite, ue, pcscf

        def sa(name, ports, spi):
            to_ue, from_server = name[0] == "p", name[1] == "s"
            cipher = suites.association(suite, ck, ik, spi, to_ue=to_ue, from_server=from_server)
            return Sa(name, ports, cipher)

        self.uc_ps = sa("uc->ps", (ue.port_c, pcscf.port_s), pcscf.spi_s)
        self.us_pc = sa("us->pc", (ue.port_s, pcscf.port_c), pcscf.spi_c)
        self.ps_uc = sa("ps->uc", (pcscf.port_s, ue.port_c), ue.spi_c)
        self.pc_us = sa("pc->us", (pcscf.port_c, ue.port_s), ue.spi_s)
