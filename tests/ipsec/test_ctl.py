"""What `mayday ctl ue` says of a handset's security associations."""

import json
import os
import subprocess

from flows import originate, register
from lab import LabTest


class Ctl(LabTest):
    def ctl(self, *arguments):
        with self.lab.network.entered():
            command = [os.environ["MAYDAY_BIN"], "ctl", "--admin", "127.0.0.1:9060", *arguments]
            return subprocess.check_output(command, text=True, timeout=60)

    def test_esp_counters_are_shown(self):
        handset = register(self.start({"admin.listen": "127.0.0.1:9060"}).handset())
        imsi = handset.impi.split("@")[0]
        [before] = json.loads(self.ctl("ue", imsi, "--json"))["security_associations"]
        originate(handset)
        [after] = json.loads(self.ctl("ue", handset.tel, "--json"))["security_associations"]
        self.assertEqual((after["stage"], after["dropped"]), ("current", 0))
        self.assertGreater(after["packets_in"], before["packets_in"])
        self.assertGreater(after["packets_out"], before["packets_out"])
        text = self.ctl("ue", imsi)
        self.assertIn(f"{after['spi_pc']}/{after['spi_ps']}", text)
        self.assertIn("security associations were made", text)
