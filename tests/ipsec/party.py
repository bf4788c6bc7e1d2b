"""What handsets and the core have in common: sockets, and an inbox.

No party ever repeats a message, so one that Mayday loses fails the test.
"""

import os
import socket

from sip import Message, unique


class Party:
    def __init__(self, events):
        self.events = events
        self.inbox = []
        # All that ever came, repeats included.
        self.received = []
        self.seen = set()

    def deliver(self, message):
        self.received.append(message)
        key = (message.transaction, message.status, message.channel.transport)
        if key not in self.seen and message.status != 100:
            self.seen.add(key)
            self.inbox.append(message)

    def take(self, what, matches):
        def describe():
            return "\n".join([f"{what}; in its place came:", *map(str, self.inbox)])

        message = self.events.until(describe, lambda: next(filter(matches, self.inbox), None))
        self.inbox.remove(message)
        return message

    def expect(self, sent):
        """Waits for a message that another party has sent."""

        def matches(message):
            return (message.transaction, message.status) == (sent.transaction, sent.status)

        message = self.take(sent, matches)
        assert message.body == sent.body, f"the body changed:\n{message}"
        return message

    def expect_status(self, request, status):
        """Waits for the response to its own request."""
        response = self.take(
            f"{status} to {request}", lambda m: m.status and m.transaction == request.transaction
        )
        assert response.status == status, f"expected {status}:\n{response}"
        return response

    def has_seen(self, sent):
        return any(message.transaction == sent.transaction for message in self.received)


def add_via(request, transport, sent_by):
    via = f"SIP/2.0/{transport} {sent_by};branch=z9hG4bK{unique()};rport"
    request.fields.insert(0, ("Via", via))
    return request


class Datagrams:
    """A UDP socket that talks to one address and port."""

    transport = "UDP"

    def __init__(self, party, bound, peer, esp=None):
        self.party, self.socket, self.peer, self.esp = party, bound, peer, esp
        party.events.watch(bound, self.on_readable)

    def send(self, message):
        self.socket.sendto(bytes(message), self.peer)

    def on_readable(self):
        data, source = self.socket.recvfrom(65536)
        assert source[:2] == self.peer, f"from {source}, not {self.peer}: {data}"
        message, size = Message.parse(data)
        assert size == len(data), data
        message.channel, message.sa = self, self.esp and self.esp.sa_of_datagram(data)
        self.party.deliver(message)


class Connection:
    transport = "TCP"

    def __init__(self, party, connected, esp=None):
        self.party, self.socket, self.esp = party, connected, esp
        self.ports = (connected.getpeername()[1], connected.getsockname()[1])
        self.buffer, self.offset, self.open = b"", 0, True
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        party.events.watch(connected, self.on_readable)

    @classmethod
    def connect(cls, party, bound, peer, esp=None):
        # The handshake needs this thread, to carry it through ESP.
        bound.setblocking(False)
        bound.connect_ex(peer)

        def connected():
            error = bound.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            assert not error, f"connecting to {peer}: {os.strerror(error)}"
            try:
                return bound.getpeername()
            except OSError:
                return None

        party.events.until(f"a connection to {peer}", connected)
        return cls(party, bound, esp)

    def send(self, message):
        assert self.open, f"Mayday closed the connection {self.ports}"
        data = bytes(message)

        def sent():
            nonlocal data
            try:
                data = data[self.socket.send(data, socket.MSG_DONTWAIT) :]
            except BlockingIOError:
                return False
            return not data

        self.party.events.until("room to send", sent)

    def on_readable(self):
        try:
            data = self.socket.recv(65536)
        except ConnectionResetError:
            data = b""
        if not data:
            self.close()
        self.buffer += data
        while parsed := Message.parse(self.buffer):
            message, size = parsed
            message.channel = self
            message.sa = self.esp and self.esp.sa_of_stream(self.ports, self.offset)
            self.buffer, self.offset = self.buffer[size:], self.offset + size
            self.party.deliver(message)

    def close(self):
        if self.open:
            self.open = False
            self.party.events.drop(self.socket)
