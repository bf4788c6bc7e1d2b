"""One thread serves every party of a test: whoever waits keeps the others going."""

import selectors
import time

# The wait for something that must come. It is shorter than the standard Timer B.
PATIENCE = 30


class Events:
    def __init__(self):
        self.selector = selectors.DefaultSelector()

    def watch(self, file, on_readable):
        self.selector.register(file, selectors.EVENT_READ, on_readable)

    def drop(self, file):
        self.selector.unregister(file)
        file.close()

    def until(self, what, probe):
        """Returns the first true value of `probe`. `what` is a text, or a function to make one."""
        deadline = time.monotonic() + PATIENCE
        while not (found := probe()):
            if time.monotonic() > deadline:
                raise AssertionError(f"gave up waiting for {what() if callable(what) else what}")
            self.step(0.02)
        return found

    def step(self, timeout):
        ready = self.selector.select(timeout)
        for key, _ in ready:
            key.data()
        return bool(ready)

    def pause(self, seconds):
        deadline = time.monotonic() + seconds
        self.until("time to pass", lambda: time.monotonic() >= deadline)

    def drain(self):
        self.until("silence", lambda: not self.step(0))

    def close(self):
        for key in list(self.selector.get_map().values()):
            self.drop(key.fileobj)
        self.selector.close()
