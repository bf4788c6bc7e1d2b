"""Network namespaces with no name: each lives only as long as its descriptors and processes."""

import contextlib
import ctypes
import fcntl
import os
import socket
import struct
import subprocess
from pathlib import Path

CLONE_NEWNET = 0x4000_0000
RTF_LOCAL = 0x8000_0000
TUNSETIFF = 0x4004_54CA
IFF_TUN, IFF_NO_PI = 0x0001, 0x1000
LIBC = ctypes.CDLL(None, use_errno=True)


class Namespace:
    def __init__(self):
        with returning():
            checked(LIBC.unshare(CLONE_NEWNET))
            self.descriptor = current()

    @contextlib.contextmanager
    def entered(self):
        """Sockets, devices and processes stay in the namespace in which they were made."""
        with returning():
            checked(LIBC.setns(self.descriptor, CLONE_NEWNET))
            yield

    def ip(self, *commands, peer=None):
        with self.entered():
            done = subprocess.run(
                ["ip", "-batch", "-"],
                input="\n".join(commands) + "\n",
                pass_fds=[peer.descriptor] if peer else [],
                capture_output=True,
                text=True,
                check=False,
            )
        assert done.returncode == 0, f"{commands}: {done.stderr}"

    def join(self, device, peer, peer_device, queues=1):
        options = f"mtu 1500 numrxqueues {queues} numtxqueues {queues}"
        # With equal indexes, the kernel may take a second to notice the carrier.
        self.ip(
            f"link add {device} index 100 {options} type veth peer name {peer_device} index 101"
            f" {options} netns /proc/self/fd/{peer.descriptor}",
            f"link set {device} up",
            peer=peer,
        )
        peer.ip(f"link set {peer_device} up")

    def add_address(self, events, device, address, prefix):
        six = family(address) == socket.AF_INET6
        self.ip(f"address add {address}/{prefix} dev {device} {'nodad' if six else ''}")
        if six:
            # Even with nodad, an IPv6 address starts to work a moment later.
            events.until(f"{address} to be local", lambda: self.is_local(address))

    def is_local(self, address):
        with self.entered():
            routes = Path("/proc/thread-self/net/ipv6_route").read_text().splitlines()
        destination = socket.inet_pton(socket.AF_INET6, address).hex()
        return any(r.startswith(destination) and int(r.split()[8], 16) & RTF_LOCAL for r in routes)

    def devices(self):
        with self.entered():
            return [name for _, name in socket.if_nameindex()]

    def sysctl(self, name, value):
        with self.entered():
            Path("/proc/sys", name).write_text(str(value))

    def socket(self, *arguments):
        with self.entered():
            return socket.socket(*arguments)

    def bound(self, kind, address, port, protocol=0):
        made = self.socket(family(address), kind, protocol)
        if kind == socket.SOCK_STREAM:
            made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        made.bind((address, port))
        return made

    def tun(self, device):
        with self.entered():
            tun = os.fdopen(os.open("/dev/net/tun", os.O_RDWR), "r+b", buffering=0)
            fcntl.ioctl(
                tun, TUNSETIFF, struct.pack("16sH22x", device.encode(), IFF_TUN | IFF_NO_PI)
            )
        return tun

    def close(self):
        os.close(self.descriptor)


def family(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def current():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextlib.contextmanager
def returning():
    home = current()
    try:
        yield
    finally:
        checked(LIBC.setns(home, CLONE_NEWNET))
        os.close(home)


def checked(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
