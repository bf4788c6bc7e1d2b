"""Tampering with the agreement (RFC 3329 2.3.1, TS 24.229 5.2.2.2), and emergency SAs."""

from flows import CALLEE, Authentication, call_112, register
from lab import LabTest


class Udp(LabTest):
    def refused(self, status, tamper):
        """Sends a changed second REGISTER; the handset must then be able to start again."""
        handset = self.lab.handset(self.transport)
        attempt = Authentication(handset).ask().be_challenged()
        request = attempt.second_register()
        tamper(request)
        response = handset.expect_status(
            handset.send_over(attempt.new, request), status, [attempt.new]
        )
        if status == 494:
            self.assertEqual(
                response.values("Security-Server"), attempt.challenge.values("Security-Server")
            )
            # That attempt is over, so a second guess at the lists is of no use.
            again = handset.send_over(attempt.new, attempt.second_register())
            handset.expect_status(again, 494, [attempt.new])
        register(handset)
        self.assertFalse(self.lab.scscf.has_seen(request))

    def test_a_changed_security_verify_gets_494(self):
        self.start()
        name = "Security-Verify"
        self.refused(494, lambda request: request.set(name))
        self.refused(494, lambda request: request.set(name, *request.values(name)[1:]))
        self.refused(494, lambda request: request.set(name, *request.values(name)[::-1]))
        self.refused(494, replacing(name, "port-s=6100", "port-s=6101"))

    def test_a_changed_security_client_gets_494(self):
        self.start()
        name = "Security-Client"
        self.refused(494, lambda request: request.set(name))
        self.refused(494, replacing(name, "aes-cbc", "null"))
        self.refused(494, replacing(name, "spi-s=31000", "spi-s=32000"))

    def test_another_private_identity_gets_403(self):
        self.start()
        self.refused(403, replacing("Authorization", 'username="00101', 'username="00102'))

    def test_no_common_algorithm_gets_494(self):
        lab = self.start()
        handset = lab.handset(self.transport, suites=["hmac-md5-96+des-ede3-cbc"])
        handset.expect_status(handset.send(handset.register_request(handset.offer(), None)), 494)

    def test_an_emergency_sa_serves_only_emergencies(self):
        lab = self.start()
        handset = register(lab.handset(self.transport, sos=True))
        handset.expect_status(handset.send(handset.request("MESSAGE", CALLEE)), 403)
        handset.sos = False
        normal = handset.register_request(handset.offer(), handset.current)
        handset.expect_status(handset.send(normal), 403)
        call_112(handset).exchange(handset, "BYE")

    def test_a_gruu_stands_for_the_protected_server_port(self):
        """TS 24.229 5.2.10.3."""
        lab = self.start()
        handset = register(lab.handset(self.transport, sos=True))
        call = call_112(handset, contact=f"{handset.impu};gr={handset.instance}")
        self.assertEqual(call.exchange(lab.ecscf, "UPDATE").uri.split(";")[0], handset.contact())


class Tcp(Udp):
    transport = "TCP"


def replacing(name, old, new):
    return lambda request: request.set(name, request[name].replace(old, new))
