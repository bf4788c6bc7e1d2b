"""What the admin port says, above all of the kept state."""

import re
import socket
import time


class StateMetrics:
    """For a class with the `namespace` of a Mayday, and `events`."""

    def metric(self, name):
        return self.series(f"state_{name}")

    def series(self, name):
        """`name` is as it stands in `/metrics`, less `mayday_`."""
        with self.namespace.socket() as connection:
            connection.connect(("127.0.0.1", 9060))
            connection.sendall(
                b"GET /metrics HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"
            )
            text = b"".join(iter(lambda: connection.recv(65536, socket.MSG_WAITALL), b""))
        return float(re.search(rf"^mayday_{re.escape(name)} (\S+)", text.decode(), re.MULTILINE)[1])

    def await_metric(self, name, value):
        self.events.until(f"{name}={value}", lambda: self.metric(name) == value)

    def await_present(self):
        """Until all that has happened is stored; on a standby, until all that is stored is here."""
        start = time.monotonic()

        def has_caught_up():
            # Each clock is rounded to a millisecond or so.
            return time.monotonic() - start - 0.02 > self.metric("lag_seconds")

        self.events.until("it to catch up", has_caught_up)
