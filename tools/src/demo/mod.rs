//! A registration, a call and an emergency call through the real proxy.
//!
//! Each note on a ladder quotes a message that passed a socket, and is also a check on it.

mod lab;
mod ladder;

use std::io::Write;

use mayday_sip::HeaderName::{
    self, PAssertedIdentity, PAssociatedUri, PChargingVector, PPreferredIdentity,
    PVisitedNetworkId, Path, Route, ServiceRoute, WwwAuthenticate,
};

use self::lab::{ALICE, BOB, FIRST_ECSCF, Lab, MAYDAY, SCSCF, SECOND_ECSCF};
use self::ladder::Arrow;
use crate::Result;
use crate::handset::{Handset, State};
use crate::sip::{address_of, uri_in};

struct Scene {
    title: &'static str,
    parties: &'static [&'static str],
    play: fn(&mut Lab) -> Result<()>,
}

const SCENES: [Scene; 3] = [
    Scene {
        title: "1. Alice switches her phone on and registers. Bob does the same, which is not drawn.",
        parties: &[ALICE, MAYDAY, SCSCF],
        play: registration,
    },
    Scene {
        title: "2. Alice calls Bob. Mayday serves them both, so the call passes it twice.",
        parties: &[ALICE, MAYDAY, SCSCF, MAYDAY, BOB],
        play: normal_call,
    },
    Scene {
        title: "3. Alice dials 112, just after the preferred E-CSCF has stopped answering.",
        parties: &[ALICE, MAYDAY, FIRST_ECSCF, SECOND_ECSCF],
        play: emergency_call,
    },
];

pub(crate) fn run(out: &mut impl Write) -> Result<()> {
    let (mut lab, server) = Lab::start()?;
    let outcome = present(&mut lab, out);
    server.stop();
    outcome
}

fn present(lab: &mut Lab, out: &mut impl Write) -> Result<()> {
    let (access, core) = (lab.access, lab.core);
    writeln!(
        out,
        "Mayday, the P-CSCF, serves phones at {access} and the core at {core}.\n\
         Around it are two lab phones, an S-CSCF (registers phones and routes ordinary calls) and two\n\
         E-CSCFs (take emergency calls). Each arrow is a real UDP datagram; health probes are left out."
    )?;
    for scene in SCENES {
        writeln!(out, "\n{}\n", scene.title)?;
        // The ladder of a failed scene shows how far it got.
        let outcome = (scene.play)(lab);
        write!(
            out,
            "{}",
            std::mem::take(&mut lab.ladder).draw(scene.parties)
        )?;
        outcome?;
    }
    writeln!(
        out,
        "\nAll three worked. To run Mayday by itself:\n\n    \
         cargo run --release -p mayday -- run --config configs/mayday.toml"
    )?;
    Ok(())
}

fn registration(lab: &mut Lab) -> Result<()> {
    lab.bob.act(&mut lab.ladder, Handset::register)?;
    lab.wait_for("Bob to register", |lab| lab.bob.node.state == State::Idle)?;
    lab.ladder.arrows.clear();
    lab.alice.act(&mut lab.ladder, Handset::register)?;
    lab.wait_for("Alice to register", |lab| {
        lab.alice.node.state == State::Idle
    })?;

    let register = lab.ladder.find(MAYDAY, "REGISTER", SCSCF)?;
    let path = address_of(&uri_in(register.message.value(Path)?)?)?;
    ensure(path == lab.core, "Path does not lead to the core listener")?;
    register.quote("adds the way back to Alice,", Path)?;
    register.quote("adds", PVisitedNetworkId)?;
    let challenge = lab.ladder.find(MAYDAY, "401", ALICE)?;
    let nonce = crate::digest::parameter(challenge.message.value(WwwAuthenticate)?, "nonce")?;
    challenge.notes.push(format!(
        "a digest challenge (nonce {nonce}), which Alice answers with her password"
    ));
    let accepted = lab.ladder.find(MAYDAY, "200", ALICE)?;
    accepted.quote("the way for her calls,", ServiceRoute)?;
    accepted.quote("her identities,", PAssociatedUri)
}

fn normal_call(lab: &mut Lab) -> Result<()> {
    let [_, number] = lab.bob.node.subscriber.public_identities();
    lab.alice
        .act(&mut lab.ladder, |alice| alice.call(&number))?;
    lab.wait_for("Bob's phone to ring", |lab| {
        lab.alice.node.state == State::Ringback
    })?;
    lab.bob.act(&mut lab.ladder, Handset::answer)?;
    lab.wait_for("the call to connect", |lab| {
        lab.bob.node.state == State::Talking
    })?;
    hang_up(lab)?;
    ensure(lab.bob.node.state == State::Idle, "Bob got no BYE")?;

    let dialled = lab.ladder.find(ALICE, "INVITE", MAYDAY)?;
    dialled
        .notes
        .push(format!("to {}", dialled.message.request_uri()?));
    let [identity, _] = lab.alice.node.subscriber.public_identities();
    let originating = lab.ladder.find(MAYDAY, "INVITE", SCSCF)?;
    ensure(
        originating.asserted()?.first() == Some(&identity),
        "Alice's identity is not asserted",
    )?;
    originating.quote("vouches for her,", PAssertedIdentity)?;
    let terminating = lab.ladder.find(SCSCF, "INVITE", MAYDAY)?;
    terminating.message.value(PChargingVector)?;
    terminating.quote("along Bob's Path,", Route)?;
    let delivered = lab.ladder.find(MAYDAY, "INVITE", BOB)?;
    ensure(
        delivered.message.value(PChargingVector).is_err(),
        "P-Charging-Vector reached Bob",
    )?;
    delivered.notes.push("charging data removed".to_owned());
    Ok(())
}

fn emergency_call(lab: &mut Lab) -> Result<()> {
    // Had it been silent for longer, the probes would have told, and Mayday would not try it first.
    lab.first_ecscf.node.silent = true;
    lab.alice
        .act(&mut lab.ladder, |alice| alice.call("tel:112"))?;
    lab.wait_for("the 112 call to connect", |lab| {
        lab.alice.node.state == State::Talking
    })?;
    lab.wait_for("the ACK to reach the E-CSCF", |lab| {
        lab.ladder
            .arrows
            .iter()
            .any(|arrow| arrow.to == SECOND_ECSCF && arrow.message.summary() == "ACK")
    })?;
    hang_up(lab)?;

    let dialled = lab.ladder.find(ALICE, "INVITE", MAYDAY)?;
    let number = dialled.message.request_uri()?.to_owned();
    dialled
        .notes
        .push("her phone does not know that this is an emergency number".to_owned());
    let identities = lab.alice.node.subscriber.public_identities();
    for ecscf in [FIRST_ECSCF, SECOND_ECSCF] {
        let invite = lab.ladder.find(MAYDAY, "INVITE", ecscf)?;
        ensure(
            invite.message.request_uri()? == "urn:service:sos",
            "112 did not become urn:service:sos",
        )?;
        ensure(
            invite.asserted()? == identities,
            "Alice's SIP and tel identities are not both asserted",
        )?;
    }
    let first = lab.ladder.find(MAYDAY, "INVITE", FIRST_ECSCF)?;
    let (tried_at, urn) = (first.at, first.message.request_uri()?);
    first
        .notes
        .push(format!("{number} became {urn}; the S-CSCF is bypassed"));
    first.quote("caller and callback number,", PAssertedIdentity)?;
    let second = lab.ladder.find(MAYDAY, "INVITE", SECOND_ECSCF)?;
    let silence = second.at.checked_duration_since(tried_at);
    let silence = silence
        .ok_or("the preferred E-CSCF was not tried first")?
        .as_millis();
    second.notes.push(format!(
        "failed over after {silence} ms; plain SIP would wait 32 s"
    ));
    let dialled_at = lab.ladder.find(ALICE, "INVITE", MAYDAY)?.at;
    let answered = lab.ladder.find(MAYDAY, "200", ALICE)?;
    let delay = (answered.at - dialled_at).as_millis();
    answered
        .notes
        .push(format!("connected {delay} ms after she dialled"));
    lab.ladder.find(MAYDAY, "BYE", SECOND_ECSCF)?;
    Ok(())
}

fn hang_up(lab: &mut Lab) -> Result<()> {
    lab.alice.act(&mut lab.ladder, Handset::hang_up)?;
    lab.wait_for("the call to end", |lab| lab.alice.node.state == State::Idle)
}

fn ensure(holds: bool, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(fault.into()) }
}

/// Shows only the start of a flow token, the long user part of the proxy's own URIs.
fn without_token(value: &str) -> String {
    match value.split_once('@') {
        Some((user, host)) if user.len() > 24 => format!("{user:.8}...@{host}"),
        _ => value.to_owned(),
    }
}

impl Arrow {
    /// Notes a header field, which must be there.
    fn quote(&mut self, remark: &str, name: HeaderName) -> Result<()> {
        self.message.value(name)?;
        let values = self.message.values(name);
        let values: Vec<_> = values.iter().map(|value| without_token(value)).collect();
        self.notes
            .push(format!("{remark} {}: {}", name.as_str(), values.join(", ")));
        Ok(())
    }

    /// The identities that the proxy put in place of the handset's wish (RFC 3325 6).
    fn asserted(&self) -> Result<Vec<String>> {
        ensure(
            self.message.value(PPreferredIdentity).is_err(),
            "P-Preferred-Identity reached the core",
        )?;
        let values = self.message.values(PAssertedIdentity);
        values.iter().map(|value| uri_in(value)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_password_fails_the_demo_and_the_ladder_shows_why() {
        let (mut lab, server) = Lab::start().unwrap();
        lab.alice.node.subscriber.password = "wrong".to_owned();
        let mut out = Vec::new();
        let error = present(&mut lab, &mut out).unwrap_err();
        server.stop();
        assert_eq!(error.to_string(), "Alice: refused with 403 Forbidden");
        let out = String::from_utf8(out).unwrap();
        assert!(
            out.lines().last().unwrap().contains("<- 403 Forbidden -"),
            "{out}"
        );
    }
}
