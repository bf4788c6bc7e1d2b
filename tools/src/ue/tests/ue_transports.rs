//! The same calls over TCP, IPv6 and ESP.

use std::net::Ipv6Addr;

use super::*;
use crate::namespace::isolated;
use crate::net::Transport;

/// Bob calls 112, is called back, and makes a test call after authenticating again.
fn life_of_bob(setup: Setup, options: &[&str], transport: Transport) {
    let lab = start(setup);
    let mut ue = lab.handset(BOB, options).unwrap();
    connects(&mut ue, "112", Way::Emergency);
    ue.hang_up().unwrap();
    ue.register(Bearer::Normal).unwrap();
    lab.ecscfs[0].command("callback").unwrap();
    while_standing_by(&mut ue, || lab.expect(MAYDAY, "ACK", BOB)).unwrap();
    let taken = (lab.recorder.lock().find(MAYDAY, "INVITE", BOB).unwrap()).hop;
    assert!(Bearer::of(taken) == Bearer::Emergency);
    age(&mut ue, Bearer::Emergency);
    ue.refresh_if_due(Bearer::Emergency);
    assert!(ue.stand_by(PATIENCE, |ue| !ue.is_in_call()));

    let challenges = || passed(&lab.recorder, MAYDAY, "401", BOB).len();
    let before = challenges();
    lab.scscf.command("reauthenticate bob").unwrap();
    assert!(ue.stand_by(PATIENCE, |_| challenges() > before));
    connects(&mut ue, "urn:service:test.sos", Way::Normal);
    ue.hang_up().unwrap();
    ue.deregister().unwrap();

    let mut record = lab.recorder.lock();
    for (from, start, to) in [
        (BOB, "INVITE", MAYDAY),
        (MAYDAY, "INVITE", BOB),
        (MAYDAY, "200", BOB),
    ] {
        let arrows = record.all(from, start, to);
        assert!(!arrows.is_empty() && arrows.iter().all(|it| it.hop.transport == transport));
    }
    let mut notes = record.arrows.iter().flat_map(|arrow| &arrow.notes);
    assert_eq!(notes.find(|note| note.contains("failed")), None);
}

#[test]
fn over_tcp() {
    let setup = Setup {
        transport: "tcp",
        ..Setup::PLAIN
    };
    life_of_bob(setup, &[], Transport::Tcp);
}

#[test]
fn over_tcp_and_ipv6() {
    let setup = Setup {
        transport: "tcp",
        address: Some(Ipv6Addr::LOCALHOST.into()),
        ..Setup::PLAIN
    };
    isolated(|| life_of_bob(setup, &[], Transport::Tcp));
}

#[test]
fn within_esp() {
    let setup = Setup {
        ipsec: true,
        ..Setup::PLAIN
    };
    isolated(|| life_of_bob(setup, &["--ipsec", "--sqn=70"], Transport::Esp));
}

#[test]
fn within_esp_and_ipv6() {
    let setup = Setup {
        ipsec: true,
        address: Some(Ipv6Addr::LOCALHOST.into()),
        ..Setup::PLAIN
    };
    let options = ["--ipsec", "--algorithms=hmac-sha-1-96+aes-cbc"];
    isolated(|| life_of_bob(setup, &options, Transport::Esp));
}
