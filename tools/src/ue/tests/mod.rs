//! The handset over sockets: through the real proxy, or against a P-CSCF that follows a script.

mod annex_k;
mod emergency_calls;
mod reactions;
mod ue_transports;

use std::time::Instant;

use mayday_sip::HeaderName::{Contact, From, PAssertedIdentity, PPreferredIdentity, To};

use super::{Bearer, Ue, Verdict, Way};
use crate::demo::lab::{
    ALICE, BOB, ECSCF, Lab, MAYDAY, PATIENCE, REMY, SCSCF, SECOND_ECSCF, Setup, while_standing_by,
};
use crate::demo::record::Recorder;
use crate::sip::Sip;

fn start(setup: Setup) -> Lab {
    Lab::start(setup).unwrap()
}

/// The messages so far whose summary starts so, each once.
fn passed(recorder: &Recorder, from: &str, start: &str, to: &str) -> Vec<Sip> {
    let mut record = recorder.lock();
    let arrows = record.all(from, start, to);
    arrows.iter().map(|arrow| arrow.message.clone()).collect()
}

fn last(lab: &Lab, from: &str, start: &str, to: &str) -> Sip {
    passed(&lab.recorder, from, start, to).pop().expect(start)
}

#[track_caller]
fn connects(ue: &mut Ue, target: &str, way: Way) {
    let verdict = ue.dial(target);
    assert!(
        matches!(verdict, Verdict::Answered(it) if it == way),
        "{verdict}"
    );
}

/// As if half of the registration's time had passed.
fn age(ue: &mut Ue, bearer: Bearer) {
    ue.registrations[bearer as usize]
        .as_mut()
        .unwrap()
        .refresh_at = Instant::now();
}
