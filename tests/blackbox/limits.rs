//! `[limits]`: what is refused when one is reached, and that no emergency call is.

use crate::harness::*;

#[test]
fn a_full_registration_table_still_takes_refreshes_and_emergency_registrations() {
    let lab = Lab::with("limits.registrations = 2");
    let (first, second, third) = (lab.registered(), lab.registered(), lab.handset());
    assert!(
        third
            .expect_refusal(third.register(), 503)
            .has("Retry-After")
    );
    lab.register(&first);
    lab.register_for(&second, 0);
    lab.register(&third);
    let caller = lab.emergency_registered();
    connect(&caller, &lab.ecscf[0], caller.invite("tel:112")).hang_up();
}

#[test]
fn a_full_dialog_or_transaction_table_still_takes_emergency_calls() {
    for limit in [
        "dialogs = 8",
        "transactions = 24",
        "transaction_memory = '16KiB'",
    ] {
        let lab = Lab::with(&format!("limits.{limit}"));
        let handset = lab.registered();
        let refused = (0..50).any(|_| {
            let invite = handset.send(handset.invite(CALLEE));
            let first = handset.receive("a response", |m| m.call_id() == invite.call_id());
            first.status() == Some(503)
        });
        assert!(refused, "{limit} was not enforced");
        connect(&handset, &lab.ecscf[0], handset.invite("tel:112")).hang_up();
    }
}

#[test]
fn calls_that_grow_after_they_were_admitted_leave_the_emergency_share_alone() {
    let lab = Setup {
        access: Transport::Udp,
        ..Setup::default()
    }
    .config("node.workers = 1\nlimits.transaction_memory = '64KiB'")
    .start();
    let handset = lab.registered();
    let invites = [(); 20].map(|()| lab.scscf.expect(&handset.send(handset.invite(CALLEE))));
    for invite in &invites {
        // Kept, to answer a repeated INVITE.
        lab.scscf.send(
            lab.scscf
                .response(invite, 183)
                .with_body("text/plain", [b'x'; 30_000]),
        );
        handset.expect_status(invite, 183);
    }
    handset.expect_refusal(handset.invite(CALLEE), 503);
    connect(&handset, &lab.ecscf[0], handset.invite("tel:112")).hang_up();
}

#[test]
fn one_handset_that_exceeds_its_rate_holds_up_neither_others_nor_its_emergency_call() {
    let lab = Lab::with("limits.source_rate = 5");
    let (noisy, quiet) = (lab.registered(), lab.registered());
    for _ in 0..60 {
        noisy.send(noisy.request("OPTIONS", CALLEE));
    }
    connect(&noisy, &lab.ecscf[0], noisy.invite("tel:112")).hang_up();
    lab.assert_registered(&quiet);
    let passed = std::iter::from_fn(|| lab.scscf.try_receive(|m| m.method() == "OPTIONS")).count();
    assert!((1..60).contains(&passed), "{passed} of 60 passed");
}

#[test]
fn one_handset_cannot_use_up_the_emergency_share_of_a_table() {
    for limit in ["dialogs = 1", "transactions = 1"] {
        let lab = Lab::with(&format!(
            "node.workers = 1\nlimits.source_rate = 1000\nlimits.{limit}"
        ));
        let (flooder, caller) = (lab.handset(), lab.handset());
        let invites = [(); 100].map(|()| flooder.send(flooder.invite("tel:112")));
        flooder.receive("a refusal", |message| message.status() == Some(503));
        lab.ecscf[0].expect(&invites[0]);
        connect(&caller, &lab.ecscf[0], caller.invite("tel:112")).hang_up();
    }
}

#[test]
fn a_call_can_end_when_new_ones_find_no_room() {
    let lab = Lab::with("node.workers = 1\nlimits.transactions = 32");
    let handset = lab.registered();
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    let refused = (0..50).any(|_| {
        let invite = handset.send(handset.invite(CALLEE));
        let first = handset.receive("a response", |m| m.call_id() == invite.call_id());
        first.status() == Some(503)
    });
    assert!(refused);
    call.hang_up();
}
