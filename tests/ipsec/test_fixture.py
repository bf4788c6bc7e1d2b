"""Every release must open the state that earlier ones wrote. Never change a fixture: add one.

A new format makes its own with MAYDAY_NEW_FIXTURE=VERSION, which needs faketime and MAYDAY_LAB.
"""

import gzip
import json
import os
import subprocess
from pathlib import Path

from associations import SaSet, Side
from core import HOME
from flows import SDP, Call, call_112, exchange, originate, refresh, register, terminate
from lab import IPV4, Lab, LabTest
from redis_servers import ADDRESS, Redis
from sip import Dialog, Message, unique

FIXTURES = Path(__file__).parent.parent / "state"
GRUU = f"sip:+15555550002@{HOME};gr=urn:uuid:f81d4fae-7dec-11d0-a765-00a0c91e6bf6"
# With another value, no Redis fixture opens.
KEY = "0123456789abcdef" * 4
CONFIG = {"core.reg_event": True, "access.security": ["ipsec", "ip"]}
HANDSETS = {
    "cbc": {"user": 1},
    "gcm_sos": {"user": 2, "sos": True, "suites": ["null+aes-gcm"]},
    "clear": {"user": 3},
}


def parse(text):
    return Message.parse(text.encode())[0]


class File(LabTest):
    file = "state.redb"

    def store(self, lab):
        """Returns the configuration."""
        return {"state.path": self.file}

    def settle(self):
        """Leaves all that is stored in the file."""

    def export(self, lab):
        command = [os.environ["MAYDAY_BIN"], "state", "export", "--config", "mayday.toml"]

        def run():
            with lab.network.entered():
                done = subprocess.run(command, cwd=lab.folder, stdout=subprocess.PIPE, check=False)
            return done.returncode == 0 and done.stdout

        # On a busy machine, Redis may answer too late. The first line has the epoch, which each
        # start changes.
        return [json.loads(line) for line in lab.events.until("an export", run).splitlines()[1:]]

    def test_version_1(self):
        if version := os.environ.get("MAYDAY_NEW_FIXTURE"):
            self.make(FIXTURES / f"v{version}")
        else:
            self.serve(FIXTURES / "v1")

    def serve(self, fixture):
        lab = Lab(self, IPV4)
        Path(lab.folder, self.file).write_bytes(
            gzip.decompress((fixture / f"{self.file}.gz").read_bytes())
        )
        peers = json.loads((fixture / f"{self.file}.json").read_text())
        assert lab.spawn(CONFIG | self.store(lab)).starts(), lab.proxy.log()
        self.addCleanup(lab.finish)
        lab.events.until("the restore", lambda: " restored " in lab.proxy.log())
        # Past the Call-IDs and tags that the fixture has.
        for _ in range(1000):
            unique()
        handsets = {name: self.recall(lab, name, peers[name]) for name in HANDSETS}
        # A later release may say more of a record.
        exported = self.export(lab)
        self.assertEqual(len(exported), len(peers["export"]))
        for known in peers["export"]:
            self.assertTrue(any(known.items() <= record.items() for record in exported), known)

        cbc, sos, clear = handsets.values()
        for handset in (cbc, clear):
            originate(handset)
            terminate(handset)
        call_112(sos, "urn:service:sos")
        # Its Security-Verify and its user are compared with what was stored.
        cbc.expect(lab.scscf.accept(refresh(cbc), cbc))

        notify = Dialog(*map(parse, peers["subscription"])).request("NOTIFY")
        notify.set("Event", "reg").set("Subscription-State", "active")
        lab.scscf.expect_status(lab.scscf.send(notify), 200)

        invite, ok = map(parse, peers["call"])
        exchange(cbc, lab.scscf, Dialog(ok, invite).request("BYE"))
        invite, ok = map(parse, peers["emergency_call"])
        bye = Dialog(invite, ok).request("BYE")
        self.assertEqual(bye.uri, GRUU)
        exchange(lab.ecscf, sos, bye.set("Route"))

    def recall(self, lab, name, known):
        handset = lab.handset(**HANDSETS[name])
        handset.registration = parse(known["ok"])
        lab.scscf.bindings[handset] = parse(known["register"])
        if "ck" in known:
            keys = bytes.fromhex(known["ck"]), bytes.fromhex(known["ik"])
            sa_set = SaSet(known["suite"], *keys, handset.offer(), Side(*known["pcscf"]))
            sa_set.security_verify = known["security_verify"]
            sa_set.uc_ps.cipher.seq_num = 1000
            handset.esp.sets.append(sa_set)
            handset.esp.established = sa_set
        return handset

    def make(self, fixture):
        lab = Lab(self, IPV4)
        with lab.network.entered():
            pcrf = subprocess.Popen([os.environ["MAYDAY_LAB"], "pcrf"], stdin=subprocess.DEVNULL)
        self.addCleanup(pcrf.kill)
        lab.events.pause(1)
        # So that nothing in it expires in our time.
        wrapper = ["env", "FAKETIME=@2100-01-01 00:00:00", "FAKETIME_DONT_FAKE_MONOTONIC=1"]
        wrapper += [f"LD_PRELOAD={next(Path('/usr/lib').glob('*/faketime/libfaketimeMT.so.1'))}"]
        config = CONFIG | self.store(lab) | {"pcrf.peers": ["127.0.0.40:3868"]}
        assert lab.spawn(config, wrapper).starts(), lab.proxy.log()

        handsets = {name: lab.handset(**options) for name, options in HANDSETS.items()}
        cbc, sos, clear = handsets.values()
        peers = {name: self.enrol(handset) for name, handset in handsets.items()}
        for handset in (cbc, clear):
            subscribe = lab.scscf.take(
                "SUBSCRIBE", lambda it, uri=handset.impu: not it.status and it.uri == uri
            )
            ok = subscribe.response(200).set("Contact", f"<{lab.scscf.contact()}>")
            lab.scscf.respond(subscribe, ok.set("Expires", "3600"))
            peers["subscription"] = [str(subscribe), str(ok)]
        invite = cbc.request("INVITE", "tel:+15555559999").carrying("application/sdp", SDP)
        peers["call"] = [str(invite), str(Call(cbc, lab.scscf, invite).ok)]
        call = call_112(sos, "urn:service:sos", GRUU)
        peers["emergency_call"] = [str(call.invite), str(call.ok)]
        lab.events.pause(1)
        lab.proxy.stop()
        peers["export"] = self.export(lab)
        self.settle()

        fixture.mkdir(parents=True, exist_ok=True)
        stored = gzip.compress(Path(lab.folder, self.file).read_bytes(), mtime=0)
        with (fixture / f"{self.file}.gz").open("xb") as file:
            file.write(stored)
        (fixture / f"{self.file}.json").write_text(json.dumps(peers, indent=1) + "\n")

    def enrol(self, handset):
        scscf, known = handset.lab.scscf, {}
        if handset.impu.endswith(f"0003@{HOME}"):
            request = handset.register_request(handset.offer(), None)
            for name in ("Security-Client", "Require", "Proxy-Require"):
                request.set(name)
            ok = scscf.accept(scscf.expect(handset.send(request)), handset)
            handset.registration = handset.expect(ok)
        else:
            sa_set = register(handset).current
            known = {
                "suite": sa_set.suite,
                "ck": scscf.keys[-2].hex(),
                "ik": scscf.keys[-1].hex(),
                "pcscf": sa_set.pcscf,
                "security_verify": sa_set.security_verify,
            }
        return known | {"register": str(scscf.bindings[handset]), "ok": str(handset.registration)}


class RedisDump(File):
    file = "dump.rdb"

    def store(self, lab):
        lab.network.ip(f"address add {ADDRESS}/32 dev lo")
        self.redis = Redis(lab, 1)
        self.redis.folder = lab.folder
        self.redis.start()
        Path(lab.folder, "shared.key").write_text(KEY)
        return {"state.url": self.redis.urls[0], "state.key_file": "shared.key"}

    def settle(self):
        assert self.redis.ask("SAVE") == "OK"
