"""The test handset itself, against values from elsewhere."""

import unittest

from scapy.layers.ipsec import ESP, IPSecIntegrityError, SecurityAssociation

from associations import Sa, SaSet, Side
from suites import SUITES, association

CK, IK = bytes(range(16)), bytes(range(16, 32))


class Handset(unittest.TestCase):
    def test_gmac_gives_the_published_vector(self):
        """The vector that other implementations use for RFC 4543."""
        key = bytes.fromhex("4c80cdefbb5d10da906ac73c3613a634 22433c64")
        packet = bytes.fromhex(
            "00004321 00000007 00000000 00000000"
            "45000030 da3a0000 8001df3b c0a80005 c0a80001 0800c6cd 02000700"
            "61626364 65666768 696a6b6c 6d6e6f70 71727374 01020201"
            "f2a9a836 e155106a a8dcd618 e4099aaa"
        )
        cipher = SecurityAssociation(ESP, 0x4321, crypt_algo="GMAC", crypt_key=key)
        self.assertEqual(Sa("", None, cipher).open(packet), (1, packet[16:64]))

    def test_each_suite_opens_what_it_sealed_and_nothing_else(self):
        self.assertEqual(len(set(SUITES)), 13)
        for suite in SUITES:
            with self.subTest(suite):
                sa = SaSet(suite, CK, IK, Side(1, 2, 300, 301), Side(3, 4, 302, 303)).uc_ps
                packet = sa.seal(253, b"payload")
                self.assertEqual(sa.open(packet), (253, b"payload"))
                for at in range(4, len(packet)):
                    changed = packet[:at] + bytes([packet[at] ^ 1]) + packet[at + 1 :]
                    self.assertRaises(IPSecIntegrityError, sa.open, changed)

    def test_only_the_us_variants_have_a_salt_for_each_sa(self):
        def salts(suite):
            return [
                association(suite, CK, IK, 256, to_ue=to_ue, from_server=server).crypt_salt.hex()
                for server in (False, True)
                for to_ue in (False, True)
            ]

        self.assertEqual(salts("null+aes-gcm"), ["99ca2318"] * 4)
        self.assertEqual(salts("aes-gmac+null"), ["7040f6a2"] * 4)
        self.assertEqual(salts("null+aes-gcm-us"), [f"99ca231{digit}" for digit in "89ab"])
        self.assertEqual(salts("aes-gmac-us+null"), [f"7040f6a{digit}" for digit in "2301"])
