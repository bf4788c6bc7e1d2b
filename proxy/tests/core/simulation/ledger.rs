//! Watches all that enters and leaves the proxy, and holds it to the invariants.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::network::Ms;
use super::parties::{Party, Role};
use crate::lab::field;

/// An E-CSCF that is well for this long after a request arrives must get it. Two others may stall
/// for `progress_timeout` before it, after the longest delays.
const FAILOVER_WINDOW: Ms = 20_000;

/// Copies of an INVITE that go to a silent E-CSCF within the default `failover_after`.
const COPIES: u32 = 2;

/// The identities of a handset's subscriber.
pub(super) fn identities(party: usize) -> [String; 2] {
    [
        format!("<sip:u{party}@ims.example>"),
        format!("<tel:+1555{party:04}>"),
    ]
}

/// What the runs so far have seen.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Tally {
    pub(super) calls: u64,
    /// Emergency calls that arrived while an E-CSCF was well, and reached one.
    pub(super) emergency_delivered: u64,
    /// Those that did not, since the network lost every copy.
    emergency_unreachable: u64,
    pub(super) failed_over: u64,
    pub(super) sent_elsewhere: u64,
    pub(super) cancelled: u64,
    pub(super) hung_up: u64,
    pub(super) identities_asserted: u64,
    /// Forwarded calls whose sender gave another's identity.
    pub(super) false_claims: u64,
    pub(super) handovers: u64,
    /// Of every message sent.
    pub(super) digest: u64,
}

pub(super) struct Summary<'a> {
    pub(super) status: Option<u16>,
    pub(super) method: &'a str,
    pub(super) call: Option<usize>,
}

impl<'a> Summary<'a> {
    pub(super) fn of(text: &'a str) -> Self {
        let call = field(text, "Call-ID").strip_prefix('c');
        Self {
            status: (text.strip_prefix("SIP/2.0 ")).map(|rest| rest[..3].parse().unwrap()),
            method: field(text, "CSeq").split_once(' ').unwrap().1,
            call: call.and_then(|number| number.parse().ok()),
        }
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    calls: Vec<Call>,
}

#[derive(Debug, Default)]
struct Call {
    caller: usize,
    /// The caller or the callee.
    handset: usize,
    emergency: bool,
    is_false_claim: bool,
    arrived: Option<Ms>,
    cancelled: bool,
    /// Whether a party that was well got the INVITE.
    delivered: bool,
    /// The first final response to the caller.
    outcome: Option<u16>,
    /// Whether a BYE between the two ends was answered with 200.
    hung_up: bool,
    /// By the party that the INVITE went to.
    legs: BTreeMap<usize, Leg>,
}

#[derive(Debug, Default)]
struct Leg {
    sent: u32,
    lost: u32,
    /// Whether a provisional response came while the caller waited.
    proceeding: bool,
    /// By a final response or by our CANCEL.
    ended: bool,
}

impl Ledger {
    pub(super) fn open(
        &mut self,
        caller: usize,
        handset: usize,
        emergency: bool,
        is_false_claim: bool,
    ) {
        self.calls.push(Call {
            caller,
            handset,
            emergency,
            is_false_claim,
            ..Call::default()
        });
    }

    pub(super) fn note_arrival(&mut self, now: Ms, from: usize, text: &str) {
        let Summary {
            status,
            method,
            call: Some(call),
        } = Summary::of(text)
        else {
            return;
        };
        let call = &mut self.calls[call];
        match (method, status, call.legs.get_mut(&from)) {
            ("INVITE", None, _) => _ = call.arrived.get_or_insert(now),
            ("CANCEL", None, _) => call.cancelled = true,
            ("INVITE", Some(..200), Some(leg)) => leg.proceeding |= call.outcome.is_none(),
            ("INVITE", Some(_), Some(leg)) => leg.ended = true,
            _ => {}
        }
    }

    pub(super) fn note_departure(
        &mut self,
        parties: &[Party],
        to: usize,
        text: &str,
        tally: &mut Tally,
    ) {
        let mut hasher = DefaultHasher::new();
        (tally.digest, to, text).hash(&mut hasher);
        tally.digest = hasher.finish();
        let Summary {
            status,
            method,
            call: Some(call),
        } = Summary::of(text)
        else {
            return;
        };
        let call = &mut self.calls[call];
        if parties[to].is_core() {
            let asserted =
                (text.lines()).filter_map(|line| line.strip_prefix("P-Asserted-Identity: "));
            for identity in asserted {
                let is_own = identities(call.handset).iter().any(|own| own == identity);
                assert!(
                    is_own && parties[call.handset].role == Role::Handset,
                    "an identity is asserted for the wrong flow: {call:?}\n{text}"
                );
                tally.identities_asserted += 1;
            }
        } else {
            assert_eq!(to, call.handset, "a message takes the wrong flow: {text}");
        }
        match (method, status) {
            ("INVITE", None) => {
                // A refusal that keeps no state does not bind a retransmission (RFC 3261 8.2.7).
                call.outcome
                    .take_if(|status| *status == 430 && call.legs.is_empty());
                call.legs.entry(to).or_default().sent += 1;
            }
            ("CANCEL", None) => call.legs.get_mut(&to).unwrap().ended = true,
            ("INVITE", Some(status @ 200..)) => {
                let first = *call.outcome.get_or_insert(status);
                assert!(
                    to == call.caller && status == first,
                    "an INVITE ends twice: {call:?}\n{text}"
                );
            }
            ("BYE", Some(200)) => call.hung_up = true,
            _ => {}
        }
    }

    pub(super) fn note_loss(&mut self, to: usize, text: &str) {
        if let Summary {
            status: None,
            method: "INVITE",
            call: Some(call),
        } = Summary::of(text)
        {
            self.calls[call].legs.get_mut(&to).unwrap().lost += 1;
        }
    }

    pub(super) fn note_delivery(&mut self, call: usize) {
        self.calls[call].delivered = true;
    }

    /// Once every call is over. `dialogs` is how many the proxy still has.
    pub(super) fn audit(&self, parties: &[Party], dialogs: u64, tally: &mut Tally) {
        for (number, call) in self.calls.iter().enumerate() {
            if let (Some(arrived), true, false) = (call.arrived, call.emergency, call.cancelled) {
                call.audit_delivery(number, arrived, parties, tally);
            }
            // Only a stranger's normal call is ignored.
            let is_taken = call.arrived.is_some() && (call.emergency || !call.legs.is_empty());
            assert!(
                (call.outcome.is_some() || !is_taken)
                    && call.legs.values().all(|leg| leg.ended || !leg.proceeding),
                "an INVITE transaction does not end: c{number} {call:?}"
            );
            tally.calls += 1;
            tally.failed_over += u64::from(call.legs.len() > 1);
            tally.sent_elsewhere += u64::from(call.outcome == Some(380));
            tally.cancelled += u64::from(call.cancelled);
            tally.hung_up += u64::from(call.hung_up);
            tally.false_claims += u64::from(call.is_false_claim && !call.legs.is_empty());
        }
        // Expiry would hide a dialog that outlives its call.
        let is_up = |call: &&Call| call.outcome == Some(200) && !call.hung_up;
        let up = self.calls.iter().filter(is_up).count() as u64;
        assert!(
            dialogs <= up,
            "the tables do not drain: {dialogs} dialogs for {up} calls"
        );
    }
}

impl Call {
    fn audit_delivery(&self, number: usize, arrived: Ms, parties: &[Party], tally: &mut Tally) {
        let is_well = |party: &Party| {
            party.role == Role::Ecscf && party.is_well_during(arrived, arrived + FAILOVER_WINDOW)
        };
        let mut well = (0..parties.len())
            .filter(|&party| is_well(&parties[party]))
            .peekable();
        if well.peek().is_none() {
            return;
        }
        let is_cut_off = |party| {
            (self.legs.get(&party)).is_some_and(|leg| leg.sent >= COPIES && leg.lost == leg.sent)
        };
        assert!(
            self.delivered || well.all(is_cut_off),
            "an emergency request does not get there: c{number} {self:?}"
        );
        tally.emergency_delivered += u64::from(self.delivered);
        tally.emergency_unreachable += u64::from(!self.delivered);
    }
}
