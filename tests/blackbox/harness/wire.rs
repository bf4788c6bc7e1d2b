//! With AF_XDP, a veth pair between the proxy and its parties.
//!
//! Each test's thread gets a network namespace, and so do the processes that it starts. There the
//! proxy's UDP is routed out at one end of the pair and comes in at the other, though all addresses
//! are local. So a test is the same with and without the wire. TCP and IPv6 stay on loopback.

use std::cell::Cell;
use std::io::Write;
use std::process::{Command, Stdio};

use nix::sched::{CloneFlags, unshare};

use super::Network;

pub(crate) fn uses_af_xdp() -> bool {
    std::env::var("MAYDAY_BACKEND").is_ok_and(|backend| backend == "af_xdp")
}

/// Must come before a test opens any socket.
pub(crate) fn leave_the_host() {
    thread_local!(static HAS_LEFT: Cell<bool> = const { Cell::new(false) });
    if !uses_af_xdp() || HAS_LEFT.replace(true) {
        return;
    }
    unshare(CloneFlags::CLONE_NEWNET).expect("the tests of AF_XDP need root");
    for (name, value) in [
        ("route_localnet", "1"),
        ("accept_local", "1"),
        ("rp_filter", "0"),
    ] {
        for devices in ["all", "default"] {
            std::fs::write(format!("/proc/sys/net/ipv4/conf/{devices}/{name}"), value).unwrap();
        }
    }
    ip("link set lo up
        rule add priority 1 ipproto tcp lookup local
        rule add priority 3 lookup local
        rule delete priority 0");
}

pub(super) fn lay(network: &Network) {
    if !uses_af_xdp() {
        return;
    }
    let (near, access, core) = (network.interface(), network.ip(10), network.ip(11));
    let (far, table) = (format!("{near}p"), access.to_bits());
    let mut commands = format!(
        "link add {near} address 02:00:00:00:00:01 type veth peer {far} address 02:00:00:00:00:02
         address add {access}/32 dev {near}
         address add {core}/32 dev {near}\n"
    );
    for (device, peer, selector, table) in [(&near, 2, "from", table), (&far, 1, "to", table + 1)] {
        commands += &format!(
            "link set {device} up
             neighbour add 192.0.2.{peer} lladdr 02:00:00:00:00:0{peer} dev {device}
             route add 127.0.0.0/8 via 192.0.2.{peer} dev {device} onlink table {table}
             rule add priority 2 iif lo {selector} {access}/31 lookup {table}\n"
        );
    }
    ip(&commands);
}

fn ip(commands: &str) {
    let mut ip = Command::new("ip");
    let mut ip = (ip.args(["-batch", "-"]).stdin(Stdio::piped()).spawn()).expect("cannot start ip");
    writeln!(ip.stdin.take().unwrap(), "{commands}").unwrap();
    assert!(ip.wait().unwrap().success(), "{commands}");
}
