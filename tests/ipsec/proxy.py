"""Mayday as a child process, seen through its log."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

from metrics import StateMetrics

BACKEND = os.environ.get("MAYDAY_BACKEND", "auto")


class Proxy(StateMetrics):
    def __init__(self, events, namespace, folder, config, wrapper=()):
        self.events, self.namespace = events, namespace
        self.log_file = Path(folder, "mayday.log")
        config = {
            "node.backend": BACKEND,
            "af_xdp.interfaces": ["access0"],
            "node.workers": int(os.environ.get("MAYDAY_WORKERS", "2")),
        } | config
        self.workers = config["node.workers"]
        # These values are spelled alike in JSON and TOML.
        lines = [f"{key} = {json.dumps(value)}\n" for key, value in config.items()]
        self.config_file = config_file = Path(folder, "mayday.toml")
        config_file.write_text("".join(lines))
        with namespace.entered(), self.log_file.open("wb") as log:
            self.process = subprocess.Popen(
                [*wrapper, os.environ["MAYDAY_BIN"], "run", "--config", config_file],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def log(self):
        return self.log_file.read_text()

    def running(self):
        return self.process.poll() is None

    def starts(self):
        """Waits until it serves or has given up, and says which."""
        self.events.until("start-up", lambda: " ready " in self.log() or not self.running())
        return self.running()

    def tables(self):
        start = len(self.log())
        self.process.send_signal(signal.SIGUSR1)
        line = self.events.until("tables", lambda: re.search(r"tables (.*)\n", self.log()[start:]))
        return {name: int(size) for name, size in re.findall(r"(\w+)=(\d+)", line[1])}

    def await_size(self, table, size):
        def reached():
            return self.tables()[table] == size or self.events.pause(0.1)

        self.events.until(f"{table}={size}", reached)

    def upgrade(self, workers):
        text, start = self.config_file.read_text(), len(self.log())
        self.config_file.write_text(re.sub(r"workers = \d+", f"workers = {workers}", text))
        self.workers = workers
        self.process.send_signal(signal.SIGUSR2)
        self.events.until("the upgrade", lambda: " upgraded " in self.log()[start:])

    def refusals(self):
        """Totals by reason. Until the exit, only the first of each reason is logged promptly."""
        found = re.findall(r"refused reason=(\w+) count=\d+ total=(\d+):", self.log())
        return {reason: int(total) for reason, total in found}

    def await_refusal(self, reason):
        self.events.until(f"a refusal for {reason}", lambda: reason in self.refusals())

    def stop(self, how=signal.SIGINT):
        self.process.send_signal(how)
        self.events.until("the exit", lambda: not self.running())
        return self.process.returncode

    def close(self):
        self.process.kill()
        self.process.wait()
