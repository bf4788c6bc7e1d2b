"""Registrations and calls, with the checks that hold for each of them."""

from sip import Dialog, host_port, parameters, uri_of

CALLEE = "tel:+15555559999"
SDP = (
    "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
    "m=audio 40000 RTP/AVP 104\r\na=rtpmap:104 AMR-WB/16000\r\n"
)


class Authentication:
    """The four messages of TS 33.203 7.2, one step at a time."""

    def __init__(self, handset):
        self.handset, self.scscf = handset, handset.lab.scscf
        self.old, self.offer = handset.current, handset.offer()
        self.new = self.nonce = self.challenge = self.forwarded = None

    def ask(self):
        request = self.handset.send_over(
            self.old, self.handset.register_request(self.offer, self.old)
        )
        self.forwarded = check_register(self.scscf.expect(request), protected=bool(self.old))
        return self

    def be_challenged(self):
        self.nonce, *keys = self.scscf.challenge(self.forwarded)
        self.challenge = self.handset.expect_status(self.forwarded, 401, [self.old])
        assert self.nonce in self.challenge["WWW-Authenticate"]
        self.new = self.handset.agree(self.offer, self.challenge, *keys)
        return self

    def second_register(self):
        return self.handset.register_request(self.offer, self.new, self.nonce)

    def answer(self):
        request = self.handset.send_over(self.new, self.second_register())
        self.forwarded = check_register(self.scscf.expect(request), protected=True)
        return self

    def be_accepted(self):
        ok = self.scscf.accept(self.forwarded, self.handset)
        self.handset.registration = self.handset.expect(ok, [self.new])
        self.handset.esp.established = self.new
        return self


def register(handset):
    """Registers, or re-authenticates."""
    Authentication(handset).ask().be_challenged().answer().be_accepted()
    return handset


def refresh(handset, expires=600_000):
    """Returns a REGISTER over the current set, as the registrar gets it."""
    request = handset.register_request(handset.offer(), handset.current, expires=expires)
    return check_register(handset.lab.scscf.expect(handset.send(request)), protected=True)


def check_register(forwarded, *, protected):
    """TS 24.229 5.2.2.2."""
    mark = f'integrity-protected="{"yes" if protected else "no"}"'
    assert mark in forwarded["Authorization"], f"no {mark}:\n{forwarded}"
    return check_agreement_removed(forwarded)


def check_agreement_removed(forwarded):
    text = str(forwarded).lower()
    assert "security-" not in text and "sec-agree" not in text, forwarded
    return forwarded


def exchange(sender, recipient, request):
    """A request and its 200. Returns the request as it arrived."""
    received = recipient.expect(sender.send(request))
    sender.expect(recipient.respond(received, received.response(200)))
    return received


def message_from(handset, text="hello"):
    return handset.request("MESSAGE", CALLEE).carrying("text/plain", text)


def message_to(handset, text="hello"):
    return handset.lab.scscf.request("MESSAGE", handset).carrying("text/plain", text)


def originate(handset, text="hello"):
    return exchange(handset, handset.lab.scscf, message_from(handset, text))


def terminate(handset, text="hello"):
    return exchange(handset.lab.scscf, handset, message_to(handset, text))


class Call:
    def __init__(self, caller, callee, invite):
        self.caller, self.callee = caller, callee
        self.invite = callee.expect(caller.send(invite.carrying("application/sdp", SDP)))
        ok = self.invite.response(200).set("Contact", f"<{callee.contact()}>")
        self.ok = caller.expect(callee.respond(self.invite, ok.carrying("application/sdp", SDP)))
        self.dialogs = {caller: Dialog(self.ok, invite), callee: Dialog(self.invite, ok)}
        callee.expect(caller.send(self.request(caller, "ACK")))

    def request(self, sender, method):
        return self.dialogs[sender].request(method)

    def other(self, party):
        return self.callee if party is self.caller else self.caller

    def exchange(self, sender, method):
        return exchange(sender, self.other(sender), self.request(sender, method))


def call_112(handset, uri="tel:112", contact=None):
    invite = handset.request("INVITE", uri)
    if contact:
        invite.set("Contact", f"<{contact}>")
    call = Call(handset, handset.lab.ecscf, invite)
    assert call.invite.uri == "urn:service:sos", call.invite
    asserted = [uri_of(value) for value in call.invite.values("P-Asserted-Identity")]
    assert asserted == [handset.impu, handset.tel], call.invite
    check_agreement_removed(call.invite)
    check_server_port(handset, call.ok.values("Record-Route")[-1])
    return call


def call_back(handset):
    scscf = handset.lab.scscf
    call = Call(scscf, handset, scscf.request("INVITE", handset).set("Priority", "psap-callback"))
    assert call.invite["Priority"] == "psap-callback"
    check_server_port(handset, call.invite.values("Record-Route")[0])
    check_server_port(handset, call.invite.values("Via")[0])
    return call


def check_server_port(handset, value):
    """Toward a handset, Mayday goes by its protected server port (TS 24.229 5.2.6.3, 5.2.6.4)."""
    assert host_port(handset.lab.access, handset.lab.port_ps) in value, value


def received_address(response):
    return parameters(response.values("Via")[0])["received"].strip("[]")
