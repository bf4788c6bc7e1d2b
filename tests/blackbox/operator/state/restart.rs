//! Handsets and calls after a kill, with another number of workers.

use super::*;
use crate::reg_event::{notify, record, subscribe_for};

#[test]
fn handsets_stay_registered_and_calls_go_on() {
    let (_folder, path) = state_file();
    let mut lab = lab_on(&path, "");
    // Enough of them for some to change their worker.
    let handsets = [(); 6].map(|()| lab.registered());
    let leaver = lab.registered();
    let mut calls = Vec::new();
    for handset in &handsets {
        let incoming = lab.terminating(handset, "INVITE");
        calls.push(connect(handset, &lab.scscf, handset.invite(CALLEE)));
        calls.push(connect(&lab.scscf, handset, incoming));
    }
    await_durable(&lab);
    lab.register_for(&leaver, 0);

    for (round, workers) in [3, 1, 4].into_iter().enumerate() {
        await_durable(&lab);
        lab.proxy.kill();
        lab.proxy.start_again(&with_workers(&lab.config, workers));
        for handset in &handsets {
            exchange(&lab.scscf, handset, lab.terminating(handset, "MESSAGE"));
            lab.assert_registered(handset);
            let call = connect(handset, &lab.ecscf[0], handset.invite("tel:112"));
            let asserted = call.invite.uris("P-Asserted-Identity");
            assert_eq!(asserted, [handset.sip(), handset.tel()]);
            call.hang_up();
        }
        lab.assert_unregistered(&leaver);
        for call in &calls {
            call.caller.exchange(&call.callee, "INVITE");
            call.callee.exchange(&call.caller, "UPDATE");
        }
        assert_eq!(lab.proxy.tables()["dialogs"], calls.len() as u64);
        for (index, call) in calls.drain(..4).enumerate() {
            match index < 2 {
                true => call.hang_up(),
                false => call.callee.exchange(&call.caller, "BYE"),
            };
        }
        lab.proxy.await_size("dialogs", calls.len() as u64);
        assert_eq!(lab.metric("state_epoch"), round as f64 + 2.0);
    }
}

#[test]
fn a_handset_on_tcp_is_reached_and_registered_again() {
    let (_folder, path) = state_file();
    let mut lab = lab_on(&path, "");
    let handset = lab.handset_at(lab.network.address(100, false), Transport::Tcp);
    lab.register(&handset);
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    await_durable(&lab);
    lab.proxy.kill();
    handset.expect_disconnection();
    lab.proxy.start_again(&with_workers(&lab.config, 3));
    exchange(&lab.scscf, &handset, lab.terminating(&handset, "MESSAGE"));
    call.callee.exchange(&call.caller, "BYE");
    lab.register(&handset);
    lab.assert_registered(&handset);
}

#[test]
fn emergency_calls_go_on_and_their_gruus_still_lead_to_the_handset() {
    let (_folder, path) = state_file();
    let mut lab = lab_on(&path, "");
    let ([stranger, handsets @ ..], psap) = (lab.emergency_callers(), &lab.ecscf[0]);
    let gruu = |handset: &Handset| format!("<{};gr=urn:uuid:1>", handset.sip());
    let anonymous = connect(&stranger, psap, stranger.invite("tel:112"));
    let calls = handsets.each_ref().map(|handset| {
        let invite = handset.invite("tel:112").set("Contact", gruu(handset));
        connect(handset, psap, invite)
    });
    await_durable(&lab);
    lab.proxy.kill();
    lab.proxy.start_again(&with_workers(&lab.config, 3));

    anonymous.callee.exchange(&anonymous.caller, "UPDATE");
    anonymous.hang_up();
    for (call, handset) in calls.iter().zip(&handsets) {
        let update = call.callee.exchange(&call.caller, "UPDATE");
        assert_eq!(host_port(update.uri()), handset.source().to_string());
        assert_eq!(parameter(update.uri(), "gr"), None);
        call.callee.exchange(&call.caller, "BYE");
        let again = connect(handset, psap, handset.invite("tel:112"));
        let asserted = again.invite.uris("P-Asserted-Identity");
        assert_eq!(asserted, [handset.sip(), handset.tel()]);
        again.hang_up();
    }
    lab.proxy.await_size("gruus", 0);
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn the_reg_event_goes_on_in_its_old_dialog() {
    let (_folder, path) = state_file();
    let mut lab = lab_on(&path, "");
    let added = format!("sip:added@{HOME}");
    let subscribed = [(); 4].map(|()| {
        let handset = lab.registered();
        let subscribe = subscribe_for(&lab, &handset);
        let ok = lab.registrars[0].response(&subscribe, 200);
        let ok = lab.registrars[0].send(ok.with("Expires", 3600));
        let news = record(&handset, &added, "active");
        notify(&lab, &subscribe, &ok, 1, &news);
        (handset, subscribe, ok)
    });
    await_durable(&lab);
    lab.proxy.kill();
    lab.proxy.start_again(&with_workers(&lab.config, 3));

    for (handset, subscribe, ok) in &subscribed {
        let message = (handset.message(CALLEE)).with("P-Preferred-Identity", format!("<{added}>"));
        let (message, _) = exchange(handset, &lab.scscf, message);
        assert_eq!(message.uris("P-Asserted-Identity"), [&*added]);

        let ended = [added.clone(), handset.sip(), handset.tel()];
        let ended = ended.map(|identity| record(handset, &identity, "terminated"));
        notify(&lab, subscribe, ok, 2, &ended.concat());
        lab.assert_unregistered(handset);
        let last = lab.registrars[0].expect_in_call(subscribe, "SUBSCRIBE");
        assert_eq!(last.header("Expires"), "0");
        assert_eq!(last.header("To"), ok.header("To"));
        assert!(last.sequence() > subscribe.sequence());
    }
}
