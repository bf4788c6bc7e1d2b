//! The lifetimes of registrations and dialogs.

use std::time::Duration;

use crate::lab::{ANSWERED, CALLEE, ECSCF, HANDSET, Lab, SCSCF, request, response};

fn granted(seconds: u32) -> String {
    format!("Contact: <sip:{HANDSET}>;expires={seconds}\r\n")
}

/// Whether a new request passes from the handset, and to it.
fn is_served(lab: &mut Lab, path: &str) -> [bool; 2] {
    [(HANDSET, SCSCF), (SCSCF, HANDSET)].map(|(from, to)| {
        lab.reset();
        let message = request("MESSAGE", CALLEE, from, &format!("Route: {path}\r\n"));
        lab.receive(from, lab.unique(message));
        !lab.times(to, "MESSAGE").is_empty()
    })
}

fn connect(lab: &mut Lab, method: &str, uri: &str, peer: &str, fields: &str) {
    lab.receive(HANDSET, request(method, uri, HANDSET, ""));
    lab.receive(peer, response(&lab.last(peer, method), 200, fields));
}

/// Whether a request of the handset in that dialog reaches `peer`, who answers it.
fn passes(lab: &mut Lab, method: &str, peer: &str) -> bool {
    lab.reset();
    lab.receive(HANDSET, request(method, CALLEE, HANDSET, ANSWERED));
    let passed = !lab.times(peer, method).is_empty();
    if passed {
        lab.receive(peer, response(&lab.last(peer, method), 200, ""));
    }
    passed
}

#[test]
fn a_registration_serves_until_the_moment_it_expires() {
    let mut lab = Lab::new();
    let path = lab.register(HANDSET, &granted(600));
    lab.advance(Duration::from_millis(599_999));
    assert_eq!(is_served(&mut lab, &path), [true; 2]);
    lab.advance(Duration::from_millis(2));
    assert_eq!(is_served(&mut lab, &path), [false; 2]);
    // RFC 5626 5.3.1.
    assert_eq!(lab.times(SCSCF, "430"), [0]);
    lab.wait(1);
    assert_eq!(
        (lab.tables().registrations, lab.tables().associations),
        (0, 0)
    );
    lab.assert_drains();
}

#[test]
fn a_refresh_lengthens_or_shortens_the_registration() {
    for seconds in [30, 600, 600_000] {
        let mut lab = Lab::new();
        let path = lab.register(HANDSET, &granted(600));
        lab.wait(300);
        lab.register(HANDSET, &granted(seconds));
        lab.wait(u64::from(seconds) - 1);
        assert_eq!(is_served(&mut lab, &path), [true; 2], "{seconds}");
        lab.wait(2);
        assert_eq!(lab.tables().registrations, 0, "{seconds}");
        lab.assert_drains();
    }
}

#[test]
fn the_emergency_and_the_normal_registration_expire_apart() {
    for (normal, sos) in [(100, 200), (200, 100)] {
        let mut lab = Lab::new();
        let path = lab.register(HANDSET, &granted(normal));
        let with_sos = |text: String| text.replace("5060>", "5060;sos>");
        lab.receive(
            HANDSET,
            with_sos(request("REGISTER", "sip:ims.example", HANDSET, "")),
        );
        let ok = response(&lab.last(SCSCF, "REGISTER"), 200, &with_sos(granted(sos)));
        lab.receive(SCSCF, ok);
        assert_eq!(lab.tables().registrations, 2);
        lab.wait(101);
        assert_eq!(lab.tables().registrations, 1);
        assert_eq!(is_served(&mut lab, &path), [normal > sos; 2]);
        lab.wait(100);
        assert_eq!(lab.tables().registrations, 0);
        lab.assert_drains();
    }
}

#[test]
fn a_call_is_forgotten_after_dialog_lifetime_without_a_request() {
    for (uri, peer) in [(CALLEE, SCSCF), ("tel:112", ECSCF[0])] {
        let mut lab = Lab::with(&[r#"limits.dialog_lifetime = "500s""#]);
        lab.register(HANDSET, "");
        connect(&mut lab, "INVITE", uri, peer, "");
        for _ in 0..2 {
            lab.wait(499);
            assert!(passes(&mut lab, "UPDATE", peer));
        }
        lab.wait(501);
        assert_eq!(lab.tables().dialogs, 0);
        assert!(!passes(&mut lab, "BYE", peer));
        lab.assert_drains();
    }
}

/// TS 24.229 5.2.8.1.4.
#[test]
fn only_an_emergency_call_outlives_its_registration() {
    for (uri, peer, outlives) in [(CALLEE, SCSCF, false), ("tel:112", ECSCF[0], true)] {
        let mut lab = Lab::new();
        lab.register(HANDSET, &granted(60));
        connect(&mut lab, "INVITE", uri, peer, "");
        lab.wait(61);
        assert_eq!(passes(&mut lab, "UPDATE", peer), outlives);
        lab.wait(120);
        assert_eq!(lab.tables().dialogs, u64::from(outlives));
        assert_eq!(passes(&mut lab, "BYE", peer), outlives);
        assert_eq!(lab.tables().dialogs, 0);
        lab.assert_drains();
    }
}

/// RFC 6665 4.1.2.4 gives the last NOTIFY Timer N, which is 64*T1.
#[test]
fn a_subscription_lasts_for_its_expires_and_the_last_notify() {
    let (mut lab, _) = Lab::registered();
    connect(&mut lab, "SUBSCRIBE", CALLEE, SCSCF, "Expires: 300\r\n");
    lab.wait(331);
    assert_eq!(lab.tables().dialogs, 1);
    lab.wait(2);
    assert_eq!(lab.tables().dialogs, 0);
    lab.assert_drains();
}
