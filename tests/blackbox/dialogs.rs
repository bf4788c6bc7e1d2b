//! Requests within a dialog, and its end (TS 24.229 5.2.6.3.5, 5.2.6.4.5, 5.2.8).

use std::time::{Duration, Instant};

use crate::harness::*;

#[test]
fn any_request_passes_within_a_dialog_in_both_directions() {
    let lab = Lab::start();
    let handset = lab.registered();
    let outgoing = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    let incoming = connect(&lab.scscf, &handset, lab.terminating(&handset, "INVITE"));
    for call in [outgoing, incoming] {
        for method in ["INVITE", "UPDATE", "INFO", "MESSAGE", "X-NOVEL"] {
            call.caller.exchange(&call.callee, method);
            call.callee.exchange(&call.caller, method);
        }
        call.hang_up();
    }
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn a_reinvite_gets_100_and_its_failure_leaves_the_call_up() {
    let lab = Lab::start();
    let handset = lab.registered();
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    for (from, to) in [(&call.caller, &call.callee), (&call.callee, &call.caller)] {
        let reinvite = from.party.send(from.request("INVITE"));
        from.party.expect_status(&reinvite, 100);
        to.party.answer(&to.party.expect(&reinvite), 488);
        from.party
            .send(reinvite.ack(&from.party.expect_status(&reinvite, 488)));
    }
    call.hang_up();
}

#[test]
fn each_early_dialog_of_a_forked_call_carries_prack_and_update() {
    let lab = Lab::start();
    let handset = lab.registered();
    let invite = lab.scscf.expect(&handset.send(handset.invite(CALLEE)));
    for fork in [&lab.scscf, &lab.registrars[1]] {
        lab.scscf.send(
            fork.response(&invite, 183)
                .with("Require", "100rel")
                .with("RSeq", 1),
        );
        let caller = Dialog::of_caller(&handset, &handset.expect_status(&invite, 183));
        let callee = Dialog::of_callee(fork, &invite);
        caller.exchange(&callee, "PRACK");
        callee.exchange(&caller, "UPDATE");
    }
    lab.scscf.answer(&invite, 486);
    handset.expect_status(&invite, 486);
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn two_answers_to_a_forked_call_make_two_dialogs() {
    let lab = Lab::start();
    let handset = lab.registered();
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    let fork = &lab.registrars[1];
    lab.scscf.send(fork.response(&call.invite, 200));
    let second = Dialog::of_caller(&handset, &handset.expect_status(&call.invite, 200));
    fork.expect(&handset.send(second.request("ACK")));
    second.exchange(&Dialog::of_callee(fork, &call.invite), "BYE");
    call.hang_up();
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn the_saved_route_set_overrides_the_handsets() {
    let lab = Lab::start();
    let handset = lab.registered();
    let invite = lab.scscf.expect(&handset.send(handset.invite(CALLEE)));
    let (far, near) = (lab.registrars[1].route(), lab.scscf.route());
    let recorded = format!("{far}, {near}, {}", invite.header("Record-Route"));
    lab.scscf.send(
        lab.scscf
            .response(&invite, 200)
            .set("Record-Route", recorded),
    );
    let caller = Dialog::of_caller(&handset, &handset.expect_status(&invite, 200));

    let honest = caller.request("INFO");
    let own = honest.values("Route")[0].to_owned();
    let astray = caller
        .request("INFO")
        .set("Route", format!("{own}, {}", lab.ecscf[0].route()));
    let cut_short = caller
        .request("INFO")
        .set("Route", own)
        .with_uri(&lab.ecscf[0].uri());
    for request in [honest, astray, cut_short] {
        assert_eq!(
            exchange(&handset, &lab.scscf, request).0.values("Route"),
            [&near, &far]
        );
    }
}

#[test]
fn a_stranger_to_a_dialog_gets_403() {
    let lab = Lab::start();
    let handset = lab.registered();
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    let neighbour = lab.handset_at((handset.address.ip(), 5062).into(), handset.transport);
    for stranger in [neighbour, lab.handset()] {
        lab.register(&stranger);
        for dialog in [&call.caller, &call.callee] {
            let response =
                stranger.expect_refusal(dialog.request("BYE").set("Via", stranger.via()), 403);
            lab.assert_no_more_of(&stranger, &response);
        }
    }
    handset.expect_refusal(
        call.caller
            .request("BYE")
            .set("Call-ID", "unknown@lab.invalid"),
        403,
    );
    call.hang_up();
}

#[test]
fn a_dialog_ends_with_bye_even_if_the_other_end_has_lost_it() {
    let lab = Lab::start();
    let handset = lab.registered();
    for status in [200, 481] {
        let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
        let bye = lab.scscf.expect(&handset.send(call.caller.request("BYE")));
        lab.scscf.answer(&bye, status);
        handset.expect_status(&bye, status);
        lab.scscf.expect_refusal(call.callee.request("INFO"), 481);
        lab.proxy.await_size("dialogs", 0);
    }
}

#[test]
fn a_dialog_ends_when_its_bye_times_out() {
    let lab = Lab::with(SHORT_TIMERS);
    let handset = lab.registered();
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    lab.proxy.await_size("dialogs", 1);
    handset.send(call.caller.request("BYE"));
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn a_silent_dialog_is_forgotten_after_its_lifetime() {
    let lab = Lab::with("limits.dialog_lifetime = '2s'");
    let handset = lab.registered();
    let start = Instant::now();
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    lab.proxy.await_size("dialogs", 0);
    assert_waited(start, Duration::from_secs(2));
    lab.assert_no_more_of(&handset, &call.invite);
    lab.scscf.expect_refusal(call.callee.request("BYE"), 481);
}

/// TS 24.229 5.2.8.1.4: without any SIP message.
#[test]
fn a_dialog_ends_with_its_registration() {
    let lab = Lab::start();
    let (handset, bystander) = (lab.registered(), lab.registered());
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    let other_call = connect(&bystander, &lab.scscf, bystander.invite(CALLEE));
    lab.register(&handset);
    call.caller.exchange(&call.callee, "INFO");

    lab.register_for(&handset, 0);
    lab.assert_no_more_of(&handset, &call.invite);
    lab.scscf.expect_refusal(call.callee.request("INFO"), 481);
    let info = handset.send(call.caller.request("INFO"));
    lab.settle(&handset);
    lab.scscf.assert_no_more_of(&info);
    other_call.hang_up();
}

/// RFC 6665 4.1.2.4: the first NOTIFY may overtake the 200.
#[test]
fn a_subscription_carries_notifications_until_it_is_terminated() {
    let lab = Lab::start();
    let handset = lab.registered();
    let subscribe = handset
        .request("SUBSCRIBE", &handset.sip())
        .with("Event", "reg")
        .with("Expires", 600);
    let subscribe = lab.scscf.expect(&handset.send(subscribe));
    let notifier = Dialog::of_callee(&lab.scscf, &subscribe);
    let notify = |state| {
        let request = notifier
            .request("NOTIFY")
            .with("Event", "reg")
            .with("Subscription-State", state);
        exchange(&lab.scscf, &handset, request);
    };

    notify("active;expires=600");
    lab.scscf
        .send(lab.scscf.response(&subscribe, 200).with("Expires", 600));
    let subscriber = Dialog::of_caller(&handset, &handset.expect_status(&subscribe, 200));
    exchange(
        &handset,
        &lab.scscf,
        subscriber
            .request("SUBSCRIBE")
            .with("Event", "reg")
            .with("Expires", 0),
    );
    notify("terminated;reason=timeout");
    lab.proxy.await_size("dialogs", 0);
}
