"""What Mayday needs of the system, and what it leaves behind."""

import signal

from flows import register, terminate
from lab import Lab, LabTest


class Process(LabTest):
    def test_the_tun_devices_go_at_exit(self):
        self.leaves_nothing(signal.SIGTERM, 0)

    def test_the_tun_devices_go_when_it_is_killed(self):
        self.leaves_nothing(signal.SIGKILL, -signal.SIGKILL)

    def leaves_nothing(self, how, status):
        lab = self.start()
        terminate(register(lab.handset("TCP")))
        tuns = [name for name in lab.network.devices() if name.startswith("mayday")]
        self.assertEqual(len(tuns), lab.proxy.workers)
        self.assertEqual(lab.proxy.stop(how), status)
        # The kernel lets go of a ring's files a little after the process has ended.
        lab.events.until("the devices to go", lambda: lab.network.devices() == ["lo", "access0"])

    def without(self, capability, config=None):
        lab = Lab(self, self.prefix)
        wrapper = ["setpriv", f"--bounding-set=-{capability}", f"--inh-caps=-{capability}"]
        lab.spawn(config, wrapper)
        return lab

    def test_a_missing_capability_is_named(self):
        for capability in ("net_raw", "net_admin"):
            with self.subTest(capability):
                proxy = self.without(capability).proxy
                self.assertFalse(proxy.starts())
                self.assertEqual(proxy.process.returncode, 1)
                self.assertIn(f"CAP_{capability.upper()}", proxy.log())

    def test_udp_alone_needs_no_net_admin(self):
        lab = self.without("net_admin", {"access.listen": [f"udp:{self.prefix}10:5060"]})
        self.assertTrue(lab.proxy.starts(), lab.proxy.log())
        terminate(register(lab.handset()))
        lab.finish()
