"""An upgrade in place keeps the SAs, and what is under way on them."""

from flows import Authentication, call_112, message_to, originate, register, terminate
from lab import LabTest


class Upgrade(LabTest):
    def test_esp_goes_on(self):
        self.goes_on(self.start())

    def test_esp_goes_on_with_a_store(self):
        self.goes_on(self.start({"state.path": "state.redb"}))

    def goes_on(self, lab):
        handsets = [register(lab.handset()), register(lab.handset(nat=True))]
        calls = [call_112(handset) for handset in handsets]
        for workers in (lab.proxy.workers, 3, 1):
            challenged = Authentication(lab.handset()).ask().be_challenged()
            asking = Authentication(lab.handset()).ask()
            unanswered = handsets[0].expect(lab.scscf.send(message_to(handsets[0])))
            sas = [handset.current.pc_us for handset in handsets]
            before = [set(sa.sequences_received) for sa in sas]

            lab.proxy.upgrade(workers)

            lab.scscf.expect(handsets[0].respond(unanswered, unanswered.response(200)))
            originate(challenged.answer().be_accepted().handset)
            originate(asking.be_challenged().answer().be_accepted().handset)
            for handset, sa, earlier in zip(handsets, sas, before, strict=True):
                originate(handset)
                terminate(handset)
                self.assertGreater(min(sa.sequences_received - earlier), max(earlier))
        for handset, call in zip(handsets, calls, strict=True):
            call.exchange(handset, "BYE")
        terminate(register(lab.handset("TCP")))
