//! Session timers (RFC 4028 8).

use crate::lab::*;

const SUPPORTED: &str = "Supported: 100rel, timer\r\n";

fn demanding() -> (Lab, String) {
    let mut lab = Lab::with(&["timers.session_expires = '10m'", "timers.min_se = '2m'"]);
    let path = lab.register(HANDSET, "");
    (lab, path)
}

/// The handset sends a request, which `peer` accepts with `granted`. Returns it as forwarded.
fn accept(lab: &mut Lab, request: String, peer: &str, granted: &str) -> String {
    lab.reset();
    lab.receive(HANDSET, &request);
    let forwarded = lab.last(peer, request.split(' ').next().unwrap());
    lab.receive(peer, response(&forwarded, 200, granted));
    forwarded
}

fn assert_ends_after(lab: &mut Lab, seconds: u64) {
    lab.wait(seconds - 1);
    assert_eq!(lab.tables().dialogs, 1);
    lab.reset();
    lab.wait(2);
    assert_eq!(lab.tables().dialogs, 0);
    assert!(lab.times(HANDSET, "BYE").is_empty() && lab.times(SCSCF, "BYE").is_empty());
}

#[test]
fn a_call_is_forgotten_when_its_session_expires() {
    for seconds in [90, 1800] {
        let (mut lab, _) = Lab::registered();
        let invite = request("INVITE", CALLEE, HANDSET, "Session-Expires: 3000\r\n");
        let invite = accept(
            &mut lab,
            invite,
            SCSCF,
            &format!("x: {seconds} ;refresher=uas\r\n"),
        );
        assert_eq!(field(&invite, "Session-Expires"), "3000");
        assert_ends_after(&mut lab, seconds);
        lab.receive(SCSCF, request_of_callee("BYE", SCSCF, &invite, ""));
        assert_eq!(lab.times(SCSCF, "481").len(), 1);
    }
}

#[test]
fn only_an_accepted_refresh_prolongs_it() {
    let (mut lab, _) = Lab::registered();
    let timer = "Session-Expires: 90\r\n";
    let invite = accept(
        &mut lab,
        request("INVITE", CALLEE, HANDSET, ""),
        SCSCF,
        timer,
    );
    lab.wait(60);
    accept(
        &mut lab,
        request("UPDATE", CALLEE, HANDSET, ANSWERED),
        SCSCF,
        timer,
    );
    for (method, status) in [("INVITE", 200), ("UPDATE", 491)] {
        lab.wait(40);
        lab.receive(SCSCF, request_of_callee(method, SCSCF, &invite, timer));
        lab.receive(HANDSET, response(&lab.last(HANDSET, method), status, timer));
    }
    accept(
        &mut lab,
        request("INFO", CALLEE, HANDSET, ANSWERED),
        SCSCF,
        timer,
    );
    assert_ends_after(&mut lab, 50);
}

#[test]
fn a_refresh_without_a_usable_interval_stops_the_timer() {
    for granted in ["", "Session-Expires: 0\r\n", "Session-Expires: soon\r\n"] {
        let (mut lab, _) = Lab::registered();
        accept(
            &mut lab,
            request("INVITE", CALLEE, HANDSET, ""),
            SCSCF,
            "x: 90\r\n",
        );
        accept(
            &mut lab,
            request("UPDATE", CALLEE, HANDSET, ANSWERED),
            SCSCF,
            granted,
        );
        lab.wait(3000);
        assert_eq!(lab.tables().dialogs, 1);
    }
}

#[test]
fn on_demand_the_interval_is_added_or_brought_within_bounds() {
    let (mut lab, _) = demanding();
    for (fields, expires, min_se) in [
        ("", "600", ""),
        ("Min-SE: 900\r\n", "900", "900"),
        ("x: 1800;refresher=uac\r\n", "600;refresher=uac", ""),
        ("Session-Expires: 300\r\n", "300", ""),
        ("Session-Expires: 90\r\nMin-SE: 90\r\n", "120", "120"),
    ] {
        let invite = lab.unique(request("INVITE", CALLEE, HANDSET, fields));
        let invite = accept(&mut lab, invite, SCSCF, "");
        assert_eq!(
            [field(&invite, "Session-Expires"), field(&invite, "Min-SE")],
            [expires, min_se]
        );
        assert_eq!(field(&invite, "x"), "");
        // Neither end knows timers.
        assert_eq!(field(&lab.last(HANDSET, "200"), "Session-Expires"), "");
    }
    lab.wait(3000);
    assert_eq!(lab.tables().dialogs, 5);
}

#[test]
fn a_caller_with_timers_gets_422_for_too_short_an_interval() {
    let (mut lab, path) = demanding();
    let fields = format!("{SUPPORTED}Session-Expires: 119\r\nRoute: {path}\r\n");
    for caller in [HANDSET, SCSCF] {
        lab.receive(caller, request("INVITE", CALLEE, caller, &fields));
        assert_eq!(field(&lab.last(caller, "422"), "Min-SE"), "120");
    }
    assert_eq!(lab.tables().dialogs, 0);
}

#[test]
fn the_caller_is_made_the_refresher_if_the_callee_has_no_timers() {
    for (caller, callee) in [(HANDSET, SCSCF), (SCSCF, HANDSET)] {
        let (mut lab, path) = demanding();
        let fields = format!("{SUPPORTED}Route: {path}\r\n");
        lab.receive(caller, request("INVITE", CALLEE, caller, &fields));
        let ok = response(&lab.last(callee, "INVITE"), 200, "");
        for _ in 0..2 {
            lab.reset();
            lab.receive(callee, &ok);
            let ok = lab.last(caller, "200");
            assert_eq!(field(&ok, "Session-Expires"), "600;refresher=uac");
            assert_eq!(field(&ok, "Require"), "timer");
        }
        assert_ends_after(&mut lab, 600);
    }
}

#[test]
fn an_emergency_call_is_neither_refused_nor_ended_for_its_timer() {
    let (mut lab, _) = demanding();
    let fields = format!("{SUPPORTED}Session-Expires: 90\r\n");
    let update = request("UPDATE", CALLEE, HANDSET, &format!("{ANSWERED}{fields}"));
    for request in [request("INVITE", "tel:112", HANDSET, &fields), update] {
        let forwarded = accept(&mut lab, request, ECSCF[0], "Session-Expires: 90\r\n");
        assert_eq!(field(&forwarded, "Session-Expires"), "90");
        lab.wait(1000);
    }
    assert_eq!(lab.tables().dialogs, 1);
}
