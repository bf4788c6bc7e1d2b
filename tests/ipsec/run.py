#!/usr/bin/python3
"""Runs the IPsec tests side by side, in namespaces that end with this process.

Usage: MAYDAY_BIN=target/release/mayday tests/ipsec/run.py [PART_OF_A_NAME ...] [-LEFT_OUT ...]
"""

import contextlib
import io
import logging
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import unittest
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

INSIDE = "MAYDAY_TEST_NAMESPACE"
SCRATCH = "/dev/shm"
# Much of a test is waiting, for the kernel or for a timer.
AT_ONCE = 6


def main():
    if INSIDE not in os.environ:
        isolate()
    # Files too must go with the namespaces.
    subprocess.run(["mount", "--no-mtab", "-t", "tmpfs", "scratch", SCRATCH], check=True)
    tempfile.tempdir = SCRATCH
    # Scapy warns of a namespace that has no addresses.
    logging.disable(logging.WARNING)
    loader = unittest.TestLoader()
    unwanted = [part[1:] for part in sys.argv[1:] if part.startswith("-")]
    loader.testNamePatterns = [f"*{part}*" for part in sys.argv[1:] if part[:1] != "-"] or None
    found = cases(loader.discover(str(Path(__file__).parent)))
    tests = [test for test in found if not any(part in test.id() for part in unwanted)]
    if loader.errors or not tests:
        sys.exit("\n".join(loader.errors) or "no test has such a name")
    tests.sort(key=lambda test: not getattr(test, "waits_for_timers", False))

    start, failed = time.monotonic(), 0
    # Forked processes need not import scapy again.
    with ProcessPoolExecutor(AT_ONCE, multiprocessing.get_context("fork")) as pool:
        names = [test.id() for test in tests]
        for name, faults in zip(names, pool.map(run, names), strict=True):
            if faults:
                failed += 1
                print(f"FAILED {name}", *faults, sep="\n", flush=True)
    print(f"Ran {len(tests)} tests in {time.monotonic() - start:.1f} s")
    print(f"{len(tests) - failed} passed, {failed} failed")
    sys.exit(1 if failed else 0)


def isolate():
    """Starts again as the first process of a PID namespace, whose end is that of all in it."""
    user = [] if os.geteuid() == 0 else ["--map-root-user"]
    command = ["unshare", *user, "--net", "--pid", "--mount-proc", "--kill-child"]
    path = os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin"
    environment = os.environ | {INSIDE: "1", "PATH": path}
    os.execvpe("unshare", [*command, sys.executable, "-B", *sys.argv], environment)


def cases(suite):
    for test in suite:
        yield from cases(test) if isinstance(test, unittest.TestSuite) else [test]


def run(name):
    result = unittest.TestResult()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        unittest.defaultTestLoader.loadTestsFromName(name).run(result)
    faults = [f"{test}\n{trace}" for test, trace in result.errors + result.failures]
    return faults and [*faults, printed.getvalue()]


if __name__ == "__main__":
    main()
