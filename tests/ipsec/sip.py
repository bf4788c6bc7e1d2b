"""SIP messages, as far as these tests read and write them."""

import itertools
import re

NUMBERS = itertools.count(1)


class Message:
    def __init__(self, start, fields, body=""):
        self.start, self.fields, self.body = start, list(fields), body
        # Of one that was received: by what it came, and on which SA if any.
        self.channel = self.sa = None

    @classmethod
    def parse(cls, data):
        """Returns the first message and its size, or None if it is not all there."""
        head, complete, rest = data.partition(b"\r\n\r\n")
        if not complete:
            return None
        start, *lines = head.decode().split("\r\n")
        fields = [tuple(part.strip() for part in line.split(":", 1)) for line in lines]
        message = cls(start, fields)
        length = int(message["Content-Length"])
        if len(rest) < length:
            return None
        message.body = rest[:length].decode()
        return message, len(head) + 4 + length

    def __str__(self):
        fields = [field for field in self.fields if field[0] != "Content-Length"]
        fields.append(("Content-Length", len(self.body.encode())))
        return "\r\n".join([self.start, *(f"{n}: {v}" for n, v in fields), "", self.body])

    def __bytes__(self):
        return str(self).encode()

    def __getitem__(self, name):
        lines = self.lines(name)
        assert lines, f"no {name} in\n{self}"
        return lines[0]

    def lines(self, name):
        return [value for key, value in self.fields if key.lower() == name.lower()]

    def values(self, name):
        value = r'(?:"[^"]*"|<[^>]*>|[^,])+'
        return [found.strip() for line in self.lines(name) for found in re.findall(value, line)]

    def set(self, name, *values):
        """Replaces a field; with no value, removes it."""
        self.fields = [field for field in self.fields if field[0] != name]
        self.fields += [(name, value) for value in values]
        return self

    def carrying(self, content_type, body):
        self.body = body
        return self.set("Content-Type", content_type)

    @property
    def status(self):
        return int(self.start.split()[1]) if self.start.startswith("SIP/") else None

    @property
    def uri(self):
        return self.start.split()[1]

    @property
    def method(self):
        return self["CSeq"].split()[1]

    @property
    def transaction(self):
        """The same on each side of a proxy."""
        return self["Call-ID"], self["CSeq"], parameters(self["From"])["tag"]

    def response(self, status):
        copied = ("Via", "Record-Route", "From", "To", "Call-ID", "CSeq")
        fields = [field for field in self.fields if field[0] in copied]
        response = Message(f"SIP/2.0 {status} Lab", fields)
        if "tag" not in parameters(self["To"]):
            response.set("To", f"{self['To']};tag={unique()}")
        return response


def new_request(method, uri, sender, recipient=None):
    """It gains its Via when it is sent."""
    fields = {
        "Max-Forwards": "70",
        "From": f"<{sender}>;tag={unique()}",
        "To": f"<{recipient or uri}>",
        "Call-ID": f"{unique()}@lab.invalid",
        "CSeq": f"1 {method}",
    }
    return Message(f"{method} {uri} SIP/2.0", fields.items())


class Dialog:
    """One party's view (RFC 3261 12.1)."""

    def __init__(self, received, sent):
        caller = received.status is not None
        response = received if caller else sent
        self.call_id = received["Call-ID"]
        self.local, self.remote = (
            response[name] for name in ("From", "To")[:: 1 if caller else -1]
        )
        self.routes = received.values("Record-Route")[:: -1 if caller else 1]
        self.target = uri_of(received["Contact"])
        self.sequence = 1

    def request(self, method):
        self.sequence += method != "ACK"
        fields = {
            "Max-Forwards": "70",
            "From": self.local,
            "To": self.remote,
            "Call-ID": self.call_id,
            "CSeq": f"{self.sequence} {method}",
        }
        return Message(f"{method} {self.target} SIP/2.0", fields.items()).set("Route", *self.routes)


def unique():
    return f"lab{next(NUMBERS)}"


def parameters(value):
    pairs = (part.partition("=") for part in value.rpartition(">")[2].split(";")[1:])
    return {name.strip().lower(): text.strip() for name, _, text in pairs}


def uri_of(value):
    return value.partition("<")[2].partition(">")[0]


def host_port(address, port):
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"
