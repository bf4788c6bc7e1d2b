"""Temporary, current and old sets (TS 24.229 5.2.2.2, TS 33.203 7.4)."""

from flows import Authentication, call_112, originate, refresh, register, terminate
from lab import SHORT_TIMERS, LabTest
from sip import Dialog, uri_of

SAS = "security_associations"


class Udp(LabTest):
    def test_requests_stay_on_the_old_set_until_the_handset_uses_the_new(self):
        lab = self.start()
        handset = register(lab.handset(self.transport))
        old = handset.current
        new = register(handset).current
        self.assertEqual(lab.proxy.tables()[SAS], 8)
        self.assertFalse({*old.pcscf[2:]} & {*new.pcscf[2:]})
        handset.esp.established = old
        terminate(handset)
        handset.esp.established = new
        originate(handset)
        terminate(handset)

    def test_a_refresh_keeps_the_set(self):
        lab = self.start()
        handset = register(lab.handset(self.transport))
        handset.expect(lab.scscf.accept(refresh(handset), handset))
        self.assertEqual(lab.proxy.tables()[SAS], 4)
        terminate(handset)

    def test_an_unfinished_reauthentication_leaves_the_old_set(self):
        lab = self.start()
        handset = register(lab.handset(self.transport))
        Authentication(handset).ask().be_challenged()
        originate(handset)
        terminate(handset)
        register(handset)
        originate(handset)

    def test_the_last_200_is_protected_though_the_notify_came_first(self):
        lab = self.start({"core.reg_event": True})
        scscf, handset = lab.scscf, register(lab.handset(self.transport))
        subscribe = scscf.take("SUBSCRIBE", lambda message: message.method == "SUBSCRIBE")
        ok = subscribe.response(200).set("Contact", f"<{scscf.contact()}>").set("Expires", "7200")
        subscription = Dialog(subscribe, scscf.respond(subscribe, ok))

        leaving = refresh(handset, expires=0)
        records = "".join(
            f'<registration aor="{identity}" id="{index}" state="terminated">'
            f'<contact id="c{index}" state="terminated" event="unregistered">'
            f"<uri>{uri_of(leaving['Contact'])}</uri></contact></registration>"
            for index, identity in enumerate([handset.impu, handset.tel])
        )
        document = (
            '<reginfo xmlns="urn:ietf:params:xml:ns:reginfo" version="0" state="full">'
            f"{records}</reginfo>"
        )
        notify = (
            subscription.request("NOTIFY")
            .set("Event", "reg")
            .set("Subscription-State", "terminated;reason=noresource")
            .set("Contact", f"<{scscf.contact()}>")
            .carrying("application/reginfo+xml", document)
        )
        scscf.expect_status(scscf.send(notify), 200)
        handset.expect(scscf.accept(leaving, handset))
        scscf.expect_status(scscf.send(scscf.request("MESSAGE", handset)), 430)


class Tcp(Udp):
    transport = "TCP"


class Expiry(LabTest):
    waits_for_timers = True

    def test_sets_end_but_not_under_an_emergency_call(self):
        lab = self.start(SHORT_TIMERS)
        caller = register(lab.handset())
        call = call_112(caller)
        # The caller leaves first, so its time is up no later than that of the others.
        for handset in (caller, register(lab.handset("UDP")), register(lab.handset("TCP"))):
            handset.expect(lab.scscf.accept(refresh(handset, expires=0), handset))
        lab.proxy.await_size(SAS, 4)
        call.exchange(lab.ecscf, "INFO")
        call.exchange(caller, "BYE")

    def test_an_abandoned_challenge_expires(self):
        lab = self.start({"ipsec.await_auth": "1s"})
        handset = lab.handset()
        attempt = Authentication(handset).ask().be_challenged()
        lab.proxy.await_size(SAS, 0)
        late = handset.send_over(attempt.new, attempt.second_register())
        lab.proxy.await_refusal("esp_unknown_spi")
        self.assertFalse(lab.scscf.has_seen(late))


class ChangeOverUdp(LabTest):
    waits_for_timers = True

    def test_50_reauthentications_during_a_call(self):
        lab = self.start(SHORT_TIMERS)
        handset, ecscf = register(lab.handset(self.transport)), lab.ecscf
        call = call_112(handset)
        steps = ["ask", "be_challenged", "answer", "be_accepted"]
        for count in range(50):
            attempt = Authentication(handset)
            # A request each way starts before one step, and is answered after it or a later one.
            spans = [(first, last) for first in range(4) for last in range(first, 4)]
            first, last = spans[count % len(spans)]
            for index, step in enumerate(steps):
                if index == first:
                    up = handset.send(call.request(handset, "INFO"))
                    down = ecscf.send(call.request(ecscf, "INFO"))
                getattr(attempt, step)()
                if index == first:
                    up, down = ecscf.expect(up), handset.expect(down, [attempt.old])
                if index == last:
                    # Over TCP a response takes the set of its request. Over UDP the handset's
                    # own response may be its first message on the new set, and so switch to it.
                    answer = ecscf.respond(up, up.response(200))
                    ecscf.expect(handset.respond(down, down.response(200)))
                    switched = self.transport == "UDP" and step == "be_accepted"
                    handset.expect(answer, [attempt.old, attempt.new][: 1 + switched])
            call.exchange(handset, "INFO")
            call.exchange(ecscf, "INFO")
            if self.transport == "TCP":
                handset.clients[attempt.old].close()

        self.assertEqual(len(handset.esp.sets), 51)
        self.assertEqual(handset.inbox + ecscf.inbox + lab.scscf.inbox, [])
        lab.proxy.await_size(SAS, 4)
        call.exchange(handset, "INFO")
        call.exchange(ecscf, "BYE")


class ChangeOverTcp(ChangeOverUdp):
    transport = "TCP"
