"""Each algorithm against scapy's, on all four SAs; and a capture against tshark."""

import subprocess
from pathlib import Path

from scapy.utils import RawPcapWriter

from flows import Authentication, call_112, message_from, originate, register, terminate
from lab import LabTest
from suites import SUITES, USUAL

LINKTYPE_RAW = 101
TSHARK_NAMES = {
    "AES-CBC": "AES-CBC [RFC3602]",
    "AES-GCM": "AES-GCM with 16 octet ICV [RFC4106]",
    "HMAC-SHA1-96": "HMAC-SHA-1-96 [RFC2404]",
    "NULL": "NULL",
}


class Suites(LabTest):
    def test_every_suite_on_all_four_sas(self):
        lab = self.start({"ipsec.algorithms": SUITES})
        for suite in SUITES:
            # Only TCP uses all four SAs.
            handset = register(lab.handset("TCP", suites=[suite]))
            originate(handset)
            terminate(handset)
            handset.transport, handset.clients = "UDP", {}
            # Each length of padding.
            for length in range(16 if "aes-cbc" in suite else 8 if "des" in suite else 4):
                originate_padded(handset, length)

            sas = [handset.current.ps_uc, handset.current.pc_us]
            self.assertTrue(all(sa.ivs_received for sa in sas), suite)
            # The SAs of a set share a key, and but for the -us variants a salt.
            ivs = [iv for sa in sas for iv in sa.ivs_received if iv]
            self.assertEqual(len(ivs), len(set(ivs)), suite)
            # A phone is likely to count from 0 or 1 under that same key.
            self.assertTrue(all(int.from_bytes(iv, "big") >= 2**32 for iv in ivs), suite)

    def test_the_choice_is_by_our_preference(self):
        lab = self.start()
        # Phones list the weakest first.
        offered = ["hmac-md5-96+des-ede3-cbc", "hmac-md5-96+aes-cbc", "hmac-sha-1-96+null", USUAL]
        attempt = Authentication(lab.handset(suites=offered)).ask().be_challenged()
        self.assertEqual(attempt.new.suite, USUAL)
        self.assertNotRegex(attempt.challenge["Security-Server"], "md5|des")
        attempt.answer().be_accepted()

    def test_tshark_decrypts_a_call(self):
        lab = self.start()
        options = ["esp.enable_encryption_decode:TRUE", "esp.enable_authentication_check:TRUE"]
        for suite in (USUAL, "null+aes-gcm-us"):
            handset = register(lab.handset(suites=[suite]))
            call_112(handset).exchange(lab.ecscf, "BYE")
            options.append(tshark_sa(lab.access, handset.address, handset.current.pc_us.cipher))
        lab.events.drain()
        capture = str(Path(lab.folder, "radio.pcap"))
        with RawPcapWriter(capture, linktype=LINKTYPE_RAW) as writer:
            for packet in lab.captured:
                writer.write(packet)

        command = ["tshark", "-n", "-r", capture, "-d", f"udp.port=={lab.port_pc},sip"]
        command += [f"-o{option}" for option in options]
        command += ["-Y", "esp.icv_good == 1 && sip && !_ws.malformed", "-T", "fields"]
        command += ["-e", "ip.dst", "-e", "sip.CSeq.method"]
        with lab.radio.entered():
            done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=120)
        expected = {
            f"{h.address}\t{m}" for h in lab.handsets for m in ("REGISTER", "INVITE", "BYE")
        }
        self.assertEqual(set(done.stdout.splitlines()), expected, done.stderr)


def originate_padded(handset, length):
    """A request and a response, of which each grows with `length`."""
    scscf = handset.lab.scscf
    received = scscf.expect(handset.send(message_from(handset, "x" * length)))
    handset.expect(
        scscf.respond(received, received.response(200).set("Server", "x" + "x" * length))
    )


def tshark_sa(source, destination, cipher):
    columns = [
        *("IPv4", source, destination, f"0x{cipher.spi:08x}"),
        TSHARK_NAMES[cipher.crypt_algo.name],
        f"0x{(cipher.crypt_key + cipher.crypt_salt).hex()}",
        TSHARK_NAMES[cipher.auth_algo.name],
        f"0x{cipher.auth_key.hex()}" if cipher.auth_key else "",
    ]
    return "uat:esp_sa:" + ",".join(f'"{column}"' for column in columns)
