"""With a state file, SAs and the calls on them outlast `kill -9`."""

import contextlib
import os
import signal
import subprocess
import tempfile
from pathlib import Path

from flows import call_112, call_back, message_from, originate, register, terminate
from lab import LabTest
from suites import USUAL

GCM = "null+aes-gcm"
CONFIG = {
    "state.path": "state.redb",
    "admin.listen": "127.0.0.1:9060",
    "ipsec.algorithms": [GCM, USUAL],
}


class Restart(LabTest):
    def restart(self, workers):
        self.lab.proxy.await_present()
        self.lab.proxy.stop(signal.SIGKILL)
        proxy = self.lab.spawn(CONFIG | {"node.workers": workers})
        self.assertTrue(proxy.starts(), proxy.log())
        proxy.await_metric("restoring", 0)

    def test_calls_go_on_with_rising_sequence_numbers_and_new_ivs(self):
        lab = self.start(CONFIG)
        kinds = [{"suites": [suite], "nat": nat} for suite in (GCM, USUAL) for nat in (False, True)]
        handsets = [register(lab.handset(**kind)) for kind in kinds]
        calls = [(call_112(handset), call_back(handset)) for handset in handsets]

        for workers in (3, 1):
            numbers = [set(handset.current.pc_us.sequences_received) for handset in handsets]
            self.restart(workers)
            for handset, (emergency, incoming), before in zip(
                handsets, calls, numbers, strict=True
            ):
                # Mayday sends first, so it must know where the handset is.
                emergency.exchange(lab.ecscf, "UPDATE")
                incoming.exchange(handset, "UPDATE")
                since = handset.current.pc_us.sequences_received - before
                self.assertGreater(min(since), max(before))

        for handset, (emergency, incoming) in zip(handsets, calls, strict=True):
            emergency.exchange(handset, "BYE")
            incoming.exchange(lab.scscf, "BYE")
            call_112(handset).exchange(lab.ecscf, "BYE")
            ivs = handset.current.pc_us.ivs_received + handset.current.ps_uc.ivs_received
            self.assertEqual(len(ivs), len(set(ivs)))
            # A new authentication, over the SAs that were restored.
            originate(register(handset))
            terminate(handset)
        self.assertEqual(lab.proxy.refusals(), {})

    def restart_on_a_full_disk(self, *, has_room):
        small = Path(self.enterContext(tempfile.TemporaryDirectory()))
        subprocess.run(["mount", "-n", "-t", "tmpfs", "-o", "size=8m", "small", small], check=True)
        self.addCleanup(subprocess.run, ["umount", "-n", small], check=True)
        file = small / "state.redb"
        config = CONFIG | {"state.path": str(file)}
        lab = self.start(config)
        call = call_112(register(lab.handset()))
        lab.proxy.await_present()
        lab.proxy.stop(signal.SIGKILL)
        if not has_room:
            # This leaves it only the pages that are not empty.
            os.truncate(file, file.stat().st_size)
            subprocess.run(["fallocate", "--dig-holes", file], check=True)
        with contextlib.suppress(OSError):
            (small / "ballast").write_bytes(bytes(9 << 20))
        self.assertTrue(lab.spawn(config).starts())
        lab.proxy.await_size("registrations", 1)
        return lab, call, small / "ballast"

    def test_a_start_on_a_full_disk_gets_an_epoch_and_sends(self):
        lab, call, _ = self.restart_on_a_full_disk(has_room=True)
        call.exchange(lab.ecscf, "BYE")

    def test_a_full_disk_is_read_also_without_an_epoch(self):
        lab, call, ballast = self.restart_on_a_full_disk(has_room=False)
        ballast.unlink()
        lab.proxy.await_metric("holder", 1)
        call.exchange(lab.ecscf, "BYE")

    def test_a_packet_from_before_is_not_taken_again(self):
        lab = self.start(CONFIG)
        handset = register(lab.handset())
        packet = handset.sealed(message_from(handset))
        handset.esp.send(packet)
        lab.scscf.take("the MESSAGE", lambda message: message.method == "MESSAGE")
        self.restart(3)
        originate(handset)
        handset.esp.send(packet)
        lab.proxy.await_refusal("esp_replayed")

    def test_the_export_has_the_sas_and_not_their_keys(self):
        lab = self.start(CONFIG)
        handset = register(lab.handset())
        lab.proxy.await_present()
        command = [os.environ["MAYDAY_BIN"], "state", Path(lab.folder, "state.redb")]
        self.assertRegex(subprocess.check_output(command, text=True), r"associations +4\n")
        export = subprocess.check_output([*command, "export"], text=True)
        self.assertIn(f'"spi_ps":{handset.current.pcscf.spi_s}', export)
        for key in lab.scscf.keys:
            self.assertNotIn(key.hex(), export.lower())
            self.assertNotIn(",".join(map(str, key)), export)
