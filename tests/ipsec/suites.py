"""The algorithms of TS 33.203 annex H and the keys of annex I, as scapy's SAs."""

import hmac
import struct

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from scapy.layers.ipsec import CRYPT_ALGOS, ESP, CryptAlgo, IPSecIntegrityError, SecurityAssociation

HMACS = ["hmac-sha2-256-128", "hmac-sha-1-96", "hmac-md5-96"]
CIPHERS = ["aes-cbc", "des-ede3-cbc", "null"]
# Each is "alg+ealg".
SUITES = [
    "null+aes-gcm-us",
    "null+aes-gcm",
    "aes-gmac-us+null",
    "aes-gmac+null",
    *(f"{alg}+{ealg}" for alg in HMACS for ealg in CIPHERS),
]
USUAL = "hmac-sha-1-96+aes-cbc"


class Gmac(CryptAlgo):
    """RFC 4543, which scapy 2.5.0 lacks: GCM with the whole packet as associated data."""

    def __init__(self):
        super().__init__("GMAC", None, None, block_size=1, iv_size=8, icv_size=16, salt_size=4)

    def encrypt(self, sa, esp, key, *_arguments, **_options):
        body = esp.iv + esp.data_for_encryption()
        header = struct.pack("!II", esp.spi, esp.seq)
        icv = AESGCM(key).encrypt(sa.crypt_salt + esp.iv, b"", header + body)
        return ESP(spi=esp.spi, seq=esp.seq, data=body + icv)

    def decrypt(self, sa, esp, key, *_arguments, **_options):
        packet = bytes(esp)
        try:
            AESGCM(key).decrypt(sa.crypt_salt + packet[8:16], packet[-16:], packet[:-16])
        except InvalidTag as error:
            raise IPSecIntegrityError(error) from error
        return super().decrypt(sa, esp, key, self.icv_size)


CRYPT_ALGOS["GMAC"] = Gmac()


def kdf(ck, ik, fc, label):
    """TS 33.220 annex B."""
    return hmac.digest(ck + ik, bytes([fc]) + label + struct.pack("!H", len(label)), "sha256")


def association(suite, ck, ik, spi, *, to_ue, from_server):
    alg, ealg = suite.split("+")

    def salt(fc, label):
        value = kdf(ck, ik, fc, label)[-4:]
        direction = to_ue | from_server << 1 if "-us" in suite else 0
        return value[:3] + bytes([value[3] ^ direction])

    if alg.startswith("aes-gmac"):
        crypt_algo, crypt_key = "GMAC", ik + salt(0x58, b"AES_GMAC_SALT")
    else:
        crypt_algo, crypt_key = {
            "null": ("NULL", None),
            "aes-cbc": ("AES-CBC", ck),
            "des-ede3-cbc": ("3DES", ck + ck[:8]),
            "aes-gcm": ("AES-GCM", ck + salt(0x59, b"AES_GCM_SALT")),
        }[ealg.removesuffix("-us")]
    auth_algo, auth_key = {
        "hmac-md5-96": ("HMAC-MD5-96", ik),
        "hmac-sha-1-96": ("HMAC-SHA1-96", ik + bytes(4)),
        "hmac-sha2-256-128": ("SHA2-256-128", kdf(ck, ik, 0x5A, b"HMAC-SHA2-256-128")),
    }.get(alg, ("NULL", None))
    return SecurityAssociation(
        ESP, spi, crypt_algo=crypt_algo, crypt_key=crypt_key, auth_algo=auth_algo, auth_key=auth_key
    )
