//! What the demo shows. Each note that a scenario adds quotes a message, and is also a check on it.

use mayday_sip::HeaderName::{
    self, Contact, From, PAssertedIdentity, PAssociatedUri, PChargingVector, PPreferredIdentity,
    PVisitedNetworkId, Path, Priority, Route, ServiceRoute, WwwAuthenticate,
};

use super::lab::{
    ALICE, BOB, ECSCF, Lab, MAYDAY, REMY, SCSCF, SECOND_ECSCF, Setup, while_standing_by,
};
use crate::ladder::Arrow;
use crate::net::{Hop, Transport};
use crate::sip::has_sos;
use crate::ue::{Bearer, Ue, Verdict, Way};
use crate::{Result, digest};

pub(super) struct Scenario {
    pub(super) name: &'static str,
    pub(super) title: &'static str,
    pub(super) setup: Setup,
    pub(super) parties: &'static [&'static str],
    pub(super) play: fn(&Lab) -> Result<()>,
}

pub(super) const SCENARIOS: [Scenario; 10] = [
    Scenario {
        name: "registration",
        title: "Alice switches her phone on and registers.",
        setup: Setup::PLAIN,
        parties: &[ALICE, MAYDAY, SCSCF],
        play: registration,
    },
    Scenario {
        name: "call",
        title: "Alice calls Bob. Mayday serves them both, so the call passes it twice.",
        setup: Setup::PLAIN,
        parties: &[ALICE, MAYDAY, SCSCF, MAYDAY, BOB],
        play: normal_call,
    },
    Scenario {
        name: "failover",
        title: "Alice dials 112, just after the preferred E-CSCF has stopped answering.",
        setup: Setup {
            failover_after: "1s",
            ..Setup::PLAIN
        },
        parties: &[ALICE, MAYDAY, ECSCF, SECOND_ECSCF],
        play: failover,
    },
    Scenario {
        name: "emergency-registration",
        title: "Bob registers for emergency by AKA, and calls with his location.",
        setup: Setup::PLAIN,
        parties: &[BOB, MAYDAY, SCSCF, ECSCF],
        play: emergency_registration,
    },
    Scenario {
        name: "anonymous",
        title: "A phone without a SIM calls 112.",
        setup: Setup::PLAIN,
        parties: &[ALICE, MAYDAY, ECSCF],
        play: anonymous,
    },
    Scenario {
        name: "roamer-giba",
        title: "Remy's home network is out of reach. He gets 420, and registers by GIBA.",
        setup: Setup::roaming(true),
        parties: &[REMY, MAYDAY, ECSCF],
        play: roamer_with_giba,
    },
    Scenario {
        name: "roamer-403",
        title: "Remy gets 403, and calls anonymously. The PCRF says who he is.",
        setup: Setup::roaming(false),
        parties: &[REMY, MAYDAY, ECSCF],
        play: roamer_with_403,
    },
    Scenario {
        name: "alternative-service",
        title: "Alice's 112 call gets 380, so she registers for emergency and calls again.",
        setup: Setup {
            config: "emergency.reject.normal_registration = true",
            ..Setup::PLAIN
        },
        parties: &[ALICE, MAYDAY, SCSCF, ECSCF],
        play: alternative_service,
    },
    Scenario {
        name: "callback",
        title: "After Alice's 112 call, the PSAP calls her emergency contact back.",
        setup: Setup::PLAIN,
        parties: &[ECSCF, SCSCF, MAYDAY, ALICE],
        play: callback,
    },
    Scenario {
        name: "ipsec",
        title: "Bob registers and calls 112 within ESP, drawn as ===. Needs CAP_NET_RAW.",
        setup: Setup {
            ipsec: true,
            ..Setup::PLAIN
        },
        parties: &[BOB, MAYDAY, SCSCF, ECSCF],
        play: ipsec,
    },
];

impl Setup {
    /// With a PCRF, and no interconnect to Remy's network.
    pub(crate) const fn roaming(giba: bool) -> Self {
        let config = match giba {
            true => {
                "roaming = [{ domains = ['ims.mnc001.mcc208.3gppnetwork.org'], \
                 interconnect = false, giba = true }]"
            }
            false => {
                "roaming = [{ domains = ['ims.mnc001.mcc208.3gppnetwork.org'], \
                 interconnect = false, giba = false }]"
            }
        };
        Self {
            config,
            pcrf: true,
            ..Self::PLAIN
        }
    }
}

fn registration(lab: &Lab) -> Result<()> {
    lab.handset(ALICE, &[])?.register(Bearer::Normal)?;

    let mut record = lab.recorder.lock();
    let register = record.find(MAYDAY, "REGISTER", SCSCF)?;
    let path = register.message.uri(Path).and_then(|uri| Hop::to(&uri));
    let leads_back = path.is_some_and(|hop| hop.remote == lab.core);
    ensure(leads_back, "Path does not lead to the core listener")?;
    register.quote("adds the way back to Alice,", Path)?;
    register.quote("adds", PVisitedNetworkId)?;
    let challenge = record.find(MAYDAY, "401", ALICE)?;
    let nonce = digest::parameter(challenge.message.get(WwwAuthenticate), "nonce");
    challenge.remark(format!(
        "a digest challenge (nonce {:.8}...), which Alice answers with her password",
        nonce.ok_or("the challenge has no nonce")?
    ));
    let accepted = record.find(MAYDAY, "200", ALICE)?;
    accepted.quote("the way for her calls,", ServiceRoute)?;
    accepted.quote("her identities,", PAssociatedUri)
}

fn normal_call(lab: &Lab) -> Result<()> {
    let (mut alice, mut bob) = (registered(lab, ALICE, &[])?, registered(lab, BOB, &[])?);
    let number = number_of(lab, BOB)?;
    while_standing_by(&mut bob, || {
        call(lab, &mut alice, &number, Way::Normal, BOB)
    })?;
    ensure(!bob.is_in_call(), "Bob got no BYE")?;

    let mut record = lab.recorder.lock();
    (record.find(ALICE, "INVITE", MAYDAY)?).remark(format!("to {number}"));
    let originating = record.find(MAYDAY, "INVITE", SCSCF)?;
    ensure(
        originating.asserted()?.first() == lab.subscriber(ALICE)?.identities.first(),
        "Alice's identity is not asserted",
    )?;
    originating.quote("vouches for her,", PAssertedIdentity)?;
    let terminating = record.find(SCSCF, "INVITE", MAYDAY)?;
    terminating.quote("along Bob's Path,", Route)?;
    let was_charged = terminating.message.has(PChargingVector);
    let delivered = record.find(MAYDAY, "INVITE", BOB)?;
    ensure(
        was_charged && !delivered.message.has(PChargingVector),
        "P-Charging-Vector did not stay within the core",
    )?;
    delivered.remark("charging data removed");
    Ok(())
}

fn failover(lab: &Lab) -> Result<()> {
    let mut alice = registered(lab, ALICE, &["--emergency-numbers=911"])?;
    // Had it been silent for longer, the probes would have told, and Mayday would not try it first.
    lab.ecscfs[0].command("fail silent")?;
    call(lab, &mut alice, "tel:112", Way::Normal, SECOND_ECSCF)?;
    lab.expect(MAYDAY, "INVITE", ECSCF)?;

    let mut record = lab.recorder.lock();
    let dialled = record.find(ALICE, "INVITE", MAYDAY)?;
    let dialled_at = dialled.at;
    dialled.remark("her phone does not know that this is an emergency number");
    for ecscf in [ECSCF, SECOND_ECSCF] {
        record
            .find(MAYDAY, "INVITE", ecscf)?
            .is_emergency_call_of(lab, ALICE)?;
    }
    let first = record.find(MAYDAY, "INVITE", ECSCF)?;
    let tried_at = first.at;
    first.remark("tel:112 became urn:service:sos; the S-CSCF is bypassed");
    let second = record.find(MAYDAY, "INVITE", SECOND_ECSCF)?;
    let silence = (second.at - tried_at).as_millis();
    let remark = format!("failed over after {silence} ms; plain SIP would wait 32 s");
    second.notes.insert(0, remark);
    let answered = record.find(MAYDAY, "200", ALICE)?;
    let delay = (answered.at - dialled_at).as_millis();
    answered.remark(format!("connected {delay} ms after she dialled"));
    Ok(())
}

fn emergency_registration(lab: &Lab) -> Result<()> {
    let mut bob = lab.handset(BOB, &["--location=48.8584,2.2945,30"])?;
    call(lab, &mut bob, "112", Way::Emergency, ECSCF)?;

    let mut record = lab.recorder.lock();
    let has_keys = |arrow: &Arrow| {
        let challenge = arrow.message.get(WwwAuthenticate);
        ["ck", "ik"].map(|name| digest::parameter(challenge, name).is_some())
    };
    let keys_came = has_keys(record.find(SCSCF, "401", MAYDAY)?) == [true; 2];
    let challenge = record.find(MAYDAY, "401", BOB)?;
    let keys_stayed = keys_came && has_keys(challenge) == [false; 2];
    ensure(keys_stayed, "the keys did not stay with Mayday")?;
    challenge.remark("an AKA challenge, from which Mayday has taken the keys");
    let accepted = record.find(MAYDAY, "200", BOB)?;
    let contact = accepted.message.uri(Contact).filter(|uri| has_sos(uri));
    accepted.remark(format!(
        "for {}",
        contact.ok_or("the 200 has no sos contact")?
    ));
    record
        .find(MAYDAY, "INVITE", ECSCF)?
        .is_emergency_call_of(lab, BOB)
}

fn anonymous(lab: &Lab) -> Result<()> {
    let mut phone = lab.handset(ALICE, &["--no-sim"])?;
    call(lab, &mut phone, "112", Way::Anonymous, ECSCF)?;

    let mut record = lab.recorder.lock();
    (record.find(ALICE, "INVITE", MAYDAY)?).quote("with no registration,", From)?;
    let invite = record.find(MAYDAY, "INVITE", ECSCF)?;
    ensure(
        !invite.message.has(PAssertedIdentity),
        "an identity was asserted",
    )
}

fn roamer_with_giba(lab: &Lab) -> Result<()> {
    call(lab, &mut lab.handset(REMY, &[])?, "112", Way::Giba, ECSCF)?;

    let mut record = lab.recorder.lock();
    record.find(MAYDAY, "420", REMY)?;
    let accepted = record.find(MAYDAY, "200", REMY)?;
    accepted.quote(
        "Mayday is the registrar, with the PCRF's number:",
        PAssociatedUri,
    )?;
    record
        .find(MAYDAY, "INVITE", ECSCF)?
        .is_emergency_call_of(lab, REMY)
}

fn roamer_with_403(lab: &Lab) -> Result<()> {
    let mut remy = lab.handset(REMY, &["--anonymous-if-offered"])?;
    call(lab, &mut remy, "112", Way::Anonymous, ECSCF)?;

    let mut record = lab.recorder.lock();
    record.find(MAYDAY, "403", REMY)?;
    record
        .find(MAYDAY, "INVITE", ECSCF)?
        .is_emergency_call_of(lab, REMY)
}

fn alternative_service(lab: &Lab) -> Result<()> {
    call(
        lab,
        &mut registered(lab, ALICE, &[])?,
        "112",
        Way::Emergency,
        ECSCF,
    )?;

    let mut record = lab.recorder.lock();
    (record.find(MAYDAY, "380", ALICE)?)
        .quote("believed, since her Path is its", PAssertedIdentity)?;
    record
        .find(MAYDAY, "INVITE", ECSCF)?
        .is_emergency_call_of(lab, ALICE)
}

fn callback(lab: &Lab) -> Result<()> {
    let mut alice = lab.handset(ALICE, &[])?;
    call(lab, &mut alice, "112", Way::Emergency, ECSCF)?;
    lab.recorder.lock().arrows.clear();
    lab.ecscfs[0].command("callback")?;
    while_standing_by(&mut alice, || {
        lab.wait_for("the callback to end", |record| {
            let mut answers = record.all(SCSCF, "200", ECSCF).into_iter();
            answers.any(|arrow| arrow.message.method() == mayday_sip::Method::Bye)
        })
    })?;

    let mut record = lab.recorder.lock();
    (record.find(ECSCF, "INVITE", SCSCF)?).quote("marked", Priority)?;
    let routed = record.find(SCSCF, "INVITE", MAYDAY)?;
    let target = routed.message.request_uri().to_owned();
    routed.remark(format!("to {target}, which takes no normal call"));
    ensure(has_sos(&target), "it did not go to the emergency contact")
}

fn ipsec(lab: &Lab) -> Result<()> {
    let mut bob = lab.handset(BOB, &["--ipsec"])?;
    call(lab, &mut bob, "112", Way::Emergency, ECSCF)?;

    let mut record = lab.recorder.lock();
    for (from, start, to) in [(BOB, "INVITE", MAYDAY), (MAYDAY, "200", BOB)] {
        let is_protected = record.find(from, start, to)?.hop.transport == Transport::Esp;
        ensure(is_protected, "a message passed in clear text")?;
    }
    record
        .find(MAYDAY, "INVITE", ECSCF)?
        .is_emergency_call_of(lab, BOB)
}

/// A handset whose normal registration is not drawn.
fn registered(lab: &Lab, name: &'static str, options: &[&str]) -> Result<Ue> {
    let mut ue = lab.handset(name, options)?;
    ue.register(Bearer::Normal)?;
    lab.recorder.lock().arrows.clear();
    Ok(ue)
}

/// A whole call, which must take `way` and be answered by `callee`.
fn call(lab: &Lab, caller: &mut Ue, target: &str, way: Way, callee: &str) -> Result<()> {
    match caller.dial(target) {
        Verdict::Answered(taken) if taken == way => lab.expect(MAYDAY, "ACK", callee)?,
        verdict => return Err(format!("unexpected: {verdict}").into()),
    }
    Ok(caller.hang_up()?)
}

fn number_of(lab: &Lab, name: &str) -> Result<String> {
    let number = lab.subscriber(name)?.msisdn.as_ref();
    Ok(format!("tel:{}", number.ok_or("no number")?))
}

fn ensure(holds: bool, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(fault.into()) }
}

/// Shows only the start of a flow token, the long user part of the proxy's own URIs.
fn without_token(value: &str) -> String {
    match value.split_once('@') {
        Some((user, host)) if user.len() > 32 => format!("{user:.8}...@{host}"),
        _ => value.to_owned(),
    }
}

impl Arrow {
    fn remark(&mut self, remark: impl Into<String>) {
        self.notes.push(remark.into());
    }

    /// Notes a header field, which must be there.
    fn quote(&mut self, remark: &str, name: HeaderName) -> Result<()> {
        let (values, name) = (self.message.values(name), name.as_str());
        let values: Vec<_> = values.iter().map(|value| without_token(value)).collect();
        self.remark(format!("{remark} {name}: {}", values.join(", ")));
        ensure(!values.is_empty(), &format!("there is no {name}"))
    }

    /// The identities that the proxy put in place of the handset's wish (RFC 3325 6).
    fn asserted(&self) -> Result<Vec<String>> {
        let is_replaced = !self.message.has(PPreferredIdentity);
        ensure(is_replaced, "P-Preferred-Identity reached the core")?;
        Ok(self.message.uris(PAssertedIdentity))
    }

    fn is_emergency_call_of(&self, lab: &Lab, caller: &str) -> Result<()> {
        let is_sos = self.message.request_uri() == "urn:service:sos";
        ensure(is_sos, "the call is not for urn:service:sos")?;
        let asserted = self.asserted()?;
        ensure(
            asserted.len() == 2 && asserted.contains(&number_of(lab, caller)?),
            "the caller's identity and number are not both asserted",
        )
    }
}
