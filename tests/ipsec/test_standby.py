"""A pair of nodes on Redis: takeover, fencing, and the failures of Redis."""

import signal
import subprocess
import sys
import time
import unittest
from pathlib import Path

from flows import CALLEE, Call, call_112, call_back, originate, refresh, register, terminate
from pair import Pair
from sip import new_request

# Each epoch has 2^20 sequence numbers.
RANGE_BITS = 20
# The exit code of keepalived for a file that is valid, but lacks enable_script_security.
INSECURE = 6


class PairTest(unittest.TestCase):
    waits_for_timers = True
    redis_count = 1

    def start(self, *, with_redis=True):
        self.lab = lab = Pair(self, self.redis_count)
        first, second = lab.nodes
        if with_redis:
            lab.redis.start()
        first.addresses("add")
        first.attract()
        first.start()
        second.start()
        self.addCleanup(lab.finish)
        return lab, first, second

    def converge(self, active, standby):
        active.await_present()
        standby.await_present()

        def sizes():
            tables = [node.proxy.tables() for node in (active, standby)]
            return [(table["registrations"], table["dialogs"]) for table in tables]

        self.lab.events.until(lambda: f"equal tables: {sizes()}", lambda: len(set(sizes())) == 1)

    def take_over(self, active, standby):
        active.proxy.close()
        self.lab.move(active, standby)
        # No party repeats a message, and a standby sends no ESP.
        standby.await_metric("standby", 0)


def call_out(handset):
    return Call(handset, handset.lab.scscf, handset.request("INVITE", CALLEE))


def leave(handset):
    handset.expect(handset.lab.scscf.accept(refresh(handset, expires=0), handset))


def range_of_next_message(handset):
    numbers = handset.current.pc_us.sequences_received
    before = set(numbers)
    terminate(handset)
    return max(numbers - before) >> RANGE_BITS


class Single(PairTest):
    def test_the_standby_carries_on_a_call_and_takes_new_ones(self):
        lab, first, second = self.start()
        caller, callee, victim = (register(lab.handset()) for _ in range(3))
        call, emergency = call_out(caller), call_112(victim)
        self.converge(first, second)

        start = time.monotonic()
        self.take_over(first, second)
        call.exchange(caller, "BYE")
        call_back(callee).exchange(lab.scscf, "BYE")
        call_112(caller).exchange(caller, "BYE")
        seconds = time.monotonic() - start
        print(
            f"{self.id()}: from the kill to the end of three calls: {seconds:.3f} s",
            file=sys.stderr,
        )

        # And back, to a process that has never seen these handsets.
        first.start()
        second.await_metric("holder", 1)
        self.converge(second, first)
        self.take_over(second, first)
        emergency.exchange(lab.ecscf, "BYE")
        originate(register(victim))

        # A planned move and the move back, with both alive.
        second.start()
        for active, standby, leaver in [(first, second, callee), (second, first, caller)]:
            call = call_out(victim)
            leave(leaver)
            self.converge(active, standby)
            lab.move(active, standby)
            standby.await_metric("holder", 1)
            active.await_metric("standby", 1)
            call.exchange(lab.scscf, "BYE")
        self.assertEqual(first.proxy.tables()["registrations"], 1)

    def test_no_call_fails_when_redis_does(self):
        lab, first, second = self.start()
        redis, calls = lab.redis, []
        stayers = [register(lab.handset()) for _ in range(2)]
        leavers = [register(lab.handset()) for _ in range(3)]
        calls.append(call_out(stayers[0]))

        def work():
            call_out(register(stayers[-1])).exchange(lab.scscf, "BYE")
            call_112(stayers[1]).exchange(stayers[1], "BYE")
            call_back(stayers[1]).exchange(lab.scscf, "BYE")
            lab.events.pause(0.1)

        def under_load(name, value):
            lab.events.until(f"{name}={value}", lambda: work() or first.metric(name) == value)

        outages = [
            (lambda: first.partition("replace"), lambda: first.partition("del")),
            (lambda: redis.signal(signal.SIGSTOP), lambda: redis.signal(signal.SIGCONT)),
            (redis.kill, redis.start),
        ]
        self.converge(first, second)
        for (begin, end), leaver in zip(outages, leavers, strict=True):
            begin()
            under_load("store_up", 0)
            leave(leaver)
            stayers.append(register(lab.handset()))
            calls.pop().exchange(lab.scscf, "BYE")
            calls.append(call_out(stayers[0]))
            end()
            under_load("store_up", 1)
            self.converge(first, second)

        # A new process has nothing but what is in Redis.
        second.proxy.close()
        second.start()
        self.converge(first, second)
        self.take_over(first, second)
        self.assertEqual(second.proxy.tables()["registrations"], len(stayers))
        calls.pop().exchange(stayers[0], "BYE")
        for handset in stayers:
            terminate(handset)
            call_112(handset).exchange(handset, "BYE")


class Cluster(Single):
    redis_count = 3


class Fencing(PairTest):
    def test_a_node_that_keeps_the_address_writes_nothing_and_has_its_own_numbers(self):
        lab, first, second = self.start()
        handset = register(lab.handset())
        self.converge(first, second)
        first.partition("replace")
        second.addresses("add")
        second.await_metric("holder", 1)
        first.partition("del")
        first.await_metric("holder", 0)

        position, written = lab.redis.meta("position"), first.metric("written_total")
        call_112(register(lab.handset()))
        ranges = [range_of_next_message(handset)]
        # Several rounds of writing.
        lab.events.pause(0.5)
        # Unless the machine is so busy that the holder has seemed dead.
        if first.metric("epoch") < second.metric("epoch"):
            self.assertEqual(lab.redis.meta("position"), position)
            self.assertEqual(first.metric("written_total"), written)
            self.assertEqual(second.proxy.tables()["registrations"], 1)

        second.attract()
        ranges.append(range_of_next_message(handset))
        self.assertNotEqual(*ranges)

        # With its rival gone, it claims again, and writes what it alone knew.
        second.proxy.close()
        first.await_metric("holder", 1)
        first.attract()
        self.assertGreater(range_of_next_message(handset), ranges[1])
        second.addresses("del")
        second.start()
        self.converge(first, second)
        self.assertEqual(second.proxy.tables()["registrations"], 2)


class WithoutRedis(PairTest):
    def test_nodes_start_and_take_over(self):
        lab, first, second = self.start(with_redis=False)
        handset = register(lab.handset())
        call = call_112(handset)
        self.assertEqual(first.metric("store_up"), 0)
        lab.redis.start()
        self.converge(first, second)

        lab.redis.kill()
        self.take_over(first, second)
        call.exchange(handset, "BYE")
        call = call_112(handset)

        lab.redis.start()
        first.start()
        self.converge(second, first)
        self.take_over(second, first)
        call.exchange(lab.ecscf, "BYE")

    def test_what_ends_meanwhile_stays_ended(self):
        lab, first, second = self.start()
        stayer, *leavers = (register(lab.handset()) for _ in range(3))
        call = call_out(stayer)
        self.converge(first, second)
        self.assertEqual(lab.redis.ask("SAVE"), "OK")

        # The standby reads of these only after it has taken over, and one of them has left.
        second.partition("replace")
        late = register(lab.handset())
        leavers[0].expect(lab.scscf.accept(refresh(leavers[0]), leavers[0]))
        first.await_present()
        self.take_over(first, second)
        leave(leavers[0])
        call.exchange(stayer, "BYE")
        second.partition("del")
        first.start()
        self.converge(second, first)

        # Redis comes back with the snapshot, which has both leavers and the call.
        lab.redis.kill()
        leave(leavers[1])
        lab.redis.start()
        self.converge(second, first)
        first.proxy.close()
        first.start()
        self.converge(second, first)
        self.take_over(second, first)
        self.assertEqual(first.proxy.tables()["registrations"], 2)
        terminate(stayer)
        terminate(late)

    def test_the_address_goes_and_comes_back_meanwhile(self):
        lab, first, second = self.start()
        leaver = register(lab.handset())
        self.converge(first, second)
        second.proxy.close()
        first.partition("replace")
        first.await_metric("store_up", 0)
        leave(leaver)
        stayers = [register(lab.handset()) for _ in range(2)]
        first.addresses("del")
        first.await_metric("holder", 0)
        first.addresses("add")
        first.await_metric("standby", 0)
        first.partition("del")
        second.start()
        self.converge(first, second)
        self.take_over(first, second)
        for handset in stayers:
            terminate(handset)


class DuringTheLoad(PairTest):
    def test_a_caller_who_may_be_registered_is_connected(self):
        self.lab = lab = Pair(self, 1)
        config = lab.usual_config() | {"emergency.unregistered": False}
        lab.usual_config, node = lambda: config, lab.nodes[0]
        lab.redis.start()
        self.assertEqual(lab.redis.ask("ACL", "SETUSER", "default", "-hscan"), "OK")
        node.addresses("add")
        node.attract()
        node.start()
        self.addCleanup(lab.finish)
        node.await_metric("holder", 1)
        handset = lab.handset()

        def dial():
            invite = new_request("INVITE", "tel:112", handset.impu)
            return handset.send(invite.set("Contact", f"<{handset.contact(protected=False)}>"))

        lab.ecscf.expect(dial())

        lab.redis.ask("ACL", "SETUSER", "default", "+hscan")
        lab.events.until("the load", lambda: " restored " in node.proxy.log())
        node.await_present()
        dial()
        node.proxy.await_refusal("unregistered_emergency")

    def test_a_full_redis_is_loaded_though_no_write_succeeds(self):
        lab, first, second = self.start()
        handset = register(lab.handset())
        first.await_present()
        second.proxy.close()
        second.proxy = None
        first.proxy.close()
        lab.redis.ask("CONFIG", "SET", "maxmemory", "1")
        # The load is held up until a write has come due.
        lab.redis.ask("ACL", "SETUSER", "default", "-hscan")
        first.start()
        first.await_metric("holder", 1)
        lab.events.until("a refused write", lambda: "OOM" in lab.redis.ask("INFO", "errorstats"))
        lab.redis.ask("ACL", "SETUSER", "default", "+hscan")
        first.proxy.await_size("registrations", 1)
        terminate(handset)


class Keepalived(PairTest):
    def test_the_example_is_valid(self):
        example = Path(__file__).parents[2] / "configs/keepalived.conf"
        lab = Pair(self, 0)
        # In a user namespace there is no other user, and root does not own curl.
        text = example.read_text().replace("nobody", "root").replace("enable_script_security", "")
        copy = Path(lab.folder, example.name)
        copy.write_text(text)
        copy.chmod(0o600)
        with lab.nodes[0].namespace.entered():
            command = ["keepalived", "--config-test", "--use-file", copy]
            done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
        complaints = [line for line in done.stderr.splitlines() if "script_security" not in line]
        self.assertEqual((complaints, done.returncode), ([], INSECURE))
