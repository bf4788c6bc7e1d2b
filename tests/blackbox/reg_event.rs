//! The proxy's own subscription to the reg event (TS 24.229 5.2.3 to 5.2.5).

use crate::harness::*;

pub(crate) fn subscribe_for(lab: &Lab, handset: &Handset) -> Sip {
    lab.registrars[0].receive("a SUBSCRIBE", |message| {
        message.method() == "SUBSCRIBE" && message.uri() == handset.sip()
    })
}

/// Sends a partial state within the dialog that `ok` made.
pub(crate) fn notify(lab: &Lab, subscribe: &Sip, ok: &Sip, cseq: u32, body: &str) {
    let registrar = &lab.registrars[0];
    let notify = registrar
        .new_request("NOTIFY", subscribe.uris("Contact")[0], CALLEE)
        .set("From", ok.header("To"))
        .set("To", subscribe.header("From"))
        .set("Call-ID", subscribe.call_id())
        .set("CSeq", format!("{cseq} NOTIFY"))
        .with("Event", "reg")
        .with("Subscription-State", "active;expires=3600")
        .with_body(
            "application/reginfo+xml",
            format!("<reginfo version='{cseq}' state='partial'>{body}</reginfo>"),
        );
    registrar.expect_status(&registrar.send(notify), 200);
}

pub(crate) fn record(handset: &Handset, identity: &str, state: &str) -> String {
    format!(
        "<registration aor='{identity}' state='active'><contact state='{state}'>\
         <uri>{}</uri></contact></registration>",
        handset.contact()
    )
}

#[test]
fn the_network_adds_an_identity_and_then_deregisters_the_handset() {
    let lab = Lab::start();
    // Enough of them for every worker to own one.
    for handset in [(); 4].map(|()| lab.registered()) {
        let subscribe = subscribe_for(&lab, &handset);
        let ok = lab.registrars[0].response(&subscribe, 200);
        let ok = lab.registrars[0].send(ok.with("Expires", 3600));
        let added = format!("sip:added@{HOME}");
        notify(
            &lab,
            &subscribe,
            &ok,
            1,
            &record(&handset, &added, "active"),
        );
        let message = handset.message(CALLEE);
        let message = message.with("P-Preferred-Identity", format!("<{added}>"));
        let (message, _) = exchange(&handset, &lab.scscf, message);
        assert_eq!(message.uris("P-Asserted-Identity"), [&*added]);

        let ended = [added, handset.sip(), handset.tel()];
        let ended = ended.map(|identity| record(&handset, &identity, "terminated"));
        notify(&lab, &subscribe, &ok, 2, &ended.concat());
        lab.assert_unregistered(&handset);
        let last = lab.registrars[0].expect_in_call(&subscribe, "SUBSCRIBE");
        assert_eq!(last.header("Expires"), "0");
        lab.registrars[0].answer(&last, 200);
    }
    lab.proxy.await_size("subscriptions", 0);
}

#[test]
fn a_refused_subscription_leaves_the_registration_as_it_is() {
    let lab = Lab::start();
    let handset = lab.registered();
    lab.registrars[0].answer(&subscribe_for(&lab, &handset), 489);
    lab.proxy.await_size("subscriptions", 0);
    lab.assert_registered(&handset);
}
