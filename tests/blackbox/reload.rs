//! A new configuration while calls go on, and winding down.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::harness::*;

const SOS: &str = "urn:service:sos";

/// Sends SIGHUP with the file as `edit` leaves it. Returns the line that tells the outcome.
fn reload(lab: &Lab, edit: impl FnOnce(&str) -> String) -> String {
    let process = &lab.proxy.process;
    let outcomes = || {
        let log = process.log();
        let lines = log
            .split_inclusive('\n')
            .filter(|line| line.ends_with('\n'));
        let lines =
            lines.filter(|line| line.contains("reloaded the") || line.contains("reload failed"));
        lines.map(String::from).collect::<Vec<_>>()
    };
    let before = outcomes().len();
    std::fs::write(process.path("mayday.toml"), edit(&lab.config)).unwrap();
    process.signal(Signal::SIGHUP);
    eventually("the outcome of a reload", || {
        outcomes().get(before).cloned()
    })
}

#[test]
fn lists_pools_and_policy_change_while_calls_and_registrations_stay() {
    let lab = Lab::with(
        "emergency = { ecscf = ['$ECSCF0'], numbers = { 112 = 'sos', 4711 = 'sos.fire' } }",
    );
    let (handset, stranger) = (lab.registered(), lab.handset());
    let normal = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    let emergency = connect(&stranger, &lab.ecscf[0], stranger.invite("tel:4711"));
    let ringing = handset.send(handset.invite(SOS));
    let unanswered = lab.ecscf[0].expect(&ringing);
    lab.ecscf[0].answer(&unanswered, 180);
    handset.expect_status(&ringing, 180);

    let [old, new] = [0, 1].map(|index| lab.ecscf[index].address.to_string());
    let outcome = reload(&lab, |text| {
        text.replace(&old, &new).replace("4711 =", "4712 =")
    });
    assert!(outcome.contains("reloaded"), "{outcome}");
    let (message, _) = exchange(&handset, &lab.ecscf[1], handset.message("tel:4712"));
    assert_eq!(message.uri(), "urn:service:sos.fire");
    exchange(&handset, &lab.scscf, handset.message("tel:4711"));

    lab.ecscf[0].answer(&unanswered, 200);
    handset.expect_status(&ringing, 200);
    emergency.callee.exchange(&emergency.caller, "BYE");
    normal.hang_up();
}

#[test]
fn a_peer_that_is_no_longer_trusted_may_cancel_its_call() {
    let lab = Lab::start();
    let (handset, former) = (lab.registered(), lab.outsider());
    let trusted = format!("trusted = ['{}/32', ", former.address.ip());
    let outcome = reload(&lab, |text| text.replace("trusted = [", &trusted));
    assert!(outcome.contains("reloaded"), "{outcome}");
    let sent = former.send(lab.terminating(&handset, "INVITE").set("Via", former.via()));
    handset.answer(&handset.expect(&sent), 180);
    former.expect_status(&sent, 180);

    assert!(reload(&lab, str::to_owned).contains("reloaded"));
    exchange(&former, &handset, sent.cancel());
}

#[test]
fn a_bad_file_or_a_fixed_key_changes_nothing_and_says_why() {
    let lab = Lab::with("emergency.numbers = { 4711 = 'sos' }\nlimits.connections = 1234");
    for (text, replacement, words) in [
        (
            "connections =",
            "conections =",
            "did you mean `connections`",
        ),
        ("connections =", "connections", "mayday.toml:"),
        (
            "= 1234",
            "= 1235",
            "a change of limits.connections needs a restart",
        ),
    ] {
        let outcome = reload(&lab, |file| {
            file.replace("4711 =", "4712 =").replace(text, replacement)
        });
        assert!(
            outcome.contains("failed") && outcome.contains(words),
            "{outcome}"
        );
    }
    let handset = lab.handset();
    exchange(&handset, &lab.ecscf[0], handset.message("tel:4711"));
}

#[test]
fn sigterm_refuses_what_is_new_but_emergencies_and_ends_with_the_last_call() {
    let mut lab = Lab::with("node.drain = '10m'");
    let (handset, late) = (lab.registered(), lab.handset());
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    lab.proxy.process.signal(Signal::SIGTERM);
    eventually("the drain", || {
        lab.proxy.process.log().contains("draining").then_some(())
    });
    late.expect_refusal(late.register(), 305);
    handset.expect_refusal(handset.invite(CALLEE), 503);
    lab.register(&handset);
    let caller = lab.emergency_registered();
    connect(&caller, &lab.ecscf[0], caller.invite(SOS)).hang_up();
    call.hang_up();
    assert!(lab.proxy.process.wait(Duration::from_secs(60)).success());
}

#[test]
fn a_drain_waits_for_an_emergency_request_that_makes_no_dialog() {
    let mut lab = Lab::with("node.drain = '10m'");
    let handset = lab.handset();
    let sent = handset.send(handset.message(SOS));
    let arrived = lab.ecscf[0].expect(&sent);
    let process = &lab.proxy.process;
    process.signal(Signal::SIGTERM);
    eventually("the drain", || {
        process.log().contains("draining").then_some(())
    });
    // Signals are looked at again only if the drain was not over.
    assert!(reload(&lab, str::to_owned).contains("reloaded"));
    lab.ecscf[0].answer(&arrived, 200);
    handset.expect_status(&sent, 200);
    assert!(lab.proxy.process.wait(Duration::from_secs(60)).success());
}

#[test]
fn a_drain_ends_at_its_limit() {
    let mut lab = Lab::with("node.drain = '200ms'");
    let handset = lab.registered();
    connect(&handset, &lab.scscf, handset.invite(CALLEE));
    lab.proxy.process.signal(Signal::SIGTERM);
    assert!(lab.proxy.process.wait(Duration::from_secs(60)).success());
    assert!(lab.proxy.process.log().contains("with 1 calls still up"));
}
