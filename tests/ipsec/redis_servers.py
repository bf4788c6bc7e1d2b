"""Real Redis servers in the core's namespace: one, or a cluster of three."""

import subprocess
import tempfile

ADDRESS = "198.51.100.2"


class Redis:
    def __init__(self, lab, count):
        self.lab, self.ports, self.processes = lab, range(6379, 6379 + count), []
        self.is_cluster = count > 1
        self.urls = [f"redis://{ADDRESS}:{port}" for port in self.ports]
        self.folder, self.is_formed = tempfile.mkdtemp(dir=lab.folder), False
        lab.test.addCleanup(self.kill)

    def start(self):
        """With no data, unless it was told to SAVE."""
        for port in self.ports:
            settings = {"bind": ADDRESS, "port": port, "protected-mode": "no", "save": ""}
            if self.is_cluster:
                settings |= {"cluster-enabled": "yes", "cluster-config-file": f"{port}.conf"}
            words = [str(word) for key, value in settings.items() for word in (f"--{key}", value)]
            with self.lab.network.entered():
                process = subprocess.Popen(
                    ["redis-server", *words], cwd=self.folder, stdout=subprocess.DEVNULL
                )
            self.processes.append(process)
        self.await_all("PING", "PONG")
        if self.is_cluster and not self.is_formed:
            members = [f"{ADDRESS}:{port}" for port in self.ports]
            self.ask("--cluster", "create", *members, "--cluster-yes")
            self.await_all("CLUSTER INFO", "cluster_state:ok")
            self.is_formed = True

    def await_all(self, command, text):
        def is_said():
            return all(text in self.ask(*command.split(), port=port) for port in self.ports)

        self.lab.events.until(text, is_said)

    def ask(self, *words, port=6379):
        command = ["redis-cli", "-c", "-h", ADDRESS, "-p", str(port), *words]
        with self.lab.network.entered():
            done = subprocess.run(command, capture_output=True, timeout=60, check=False)
        return done.stdout.decode("latin-1").strip()

    def meta(self, field):
        return self.ask("HGET", f"mayday:{{{self.lab.access}:5060}}:meta", field)

    def signal(self, number):
        for process in self.processes:
            process.send_signal(number)

    def kill(self):
        while self.processes:
            process = self.processes.pop()
            process.kill()
            process.wait()
