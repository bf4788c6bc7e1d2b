//! IMS AKA. The other end here shares the proxy's ESP; tests/ipsec has one that does not.

mod change_over;
mod negotiation;
mod phone;
mod sa_lifetimes;

use phone::{IPSEC_ONLY, Phone, Sas};

use crate::lab::{Lab, SCSCF, field, request};

fn lab() -> (Lab, Phone) {
    let lab = Lab::with(&[IPSEC_ONLY, "core.reg_event = false"]);
    (lab, Phone::new("127.0.1.1"))
}

/// With the Path of the registration.
fn registered() -> (Lab, Phone, Sas, String) {
    let (mut lab, mut phone) = lab();
    let sas = phone.authenticate(&mut lab, None);
    let path = field(&lab.last(SCSCF, "REGISTER"), "Path").into();
    lab.reset();
    (lab, phone, sas, path)
}

/// The core sends a MESSAGE along `path`.
fn send_from_core(lab: &mut Lab, path: &str) {
    let message = request("MESSAGE", "sip:phone", SCSCF, &format!("Route: {path}\r\n"));
    lab.receive(SCSCF, lab.unique(message));
}

fn sa_count(lab: &Lab) -> u64 {
    lab.tables().security_associations
}
