"""A trace has what ESP hides, and not the keys."""

import re
from pathlib import Path

from flows import call_112, register
from lab import LabTest


class Trace(LabTest):
    def test_messages_are_in_clear_text_and_keys_are_blank(self):
        lab = self.start({"trace.pcap": "trace.pcap", "trace.select": [f"{self.prefix}101"]})
        handset = register(lab.handset())
        call_112(handset).exchange(handset, "BYE")
        file = Path(lab.folder, "trace.pcap")

        def has_bye():
            is_there = file.exists() and file.read_bytes().count(b"BYE sip:") >= 2
            return is_there or lab.events.pause(0.05)

        lab.events.until("the BYE on both sides", has_bye)
        trace = file.read_bytes()
        self.assertIn(b"Security-Verify:", trace)
        self.assertEqual(set(re.findall(rb'\b[ci]k="(\w+)"', trace)), {b"X" * 32})
