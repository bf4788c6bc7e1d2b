//! Which flows speak for a registered handset.

use crate::lab::{
    ANSWERED, CALLEE, ECSCF, HANDSET, Lab, SCSCF, field, request, request_of_callee, response,
};

/// Another port at the handset's address.
const OTHER_PORT: &str = "127.0.1.1:40000";

/// A request with the handset's Via, and nothing else of it.
fn anonymous(method: &str, uri: &str, fields: &str) -> String {
    request(method, uri, HANDSET, fields)
        .replace("From: <sip:user@", "From: <sip:anonymous@")
        .replace("Contact: <sip:", "Contact: <sip:other@")
}

#[test]
fn a_second_connection_is_the_handsets_if_it_names_the_registration() {
    let call = anonymous("INVITE", "tel:112", "");
    for (invite, is_known) in [
        (call.replace("<sip:anonymous@", "<sip:user@"), true),
        (call.replace("<sip:other@", "<sip:"), true),
        (
            anonymous(
                "INVITE",
                "tel:112",
                "P-Preferred-Identity: <sip:user@ims.example>\r\n",
            ),
            true,
        ),
        (call, false),
    ] {
        let (mut lab, path) = Lab::registered_over("tcp");
        lab.receive(OTHER_PORT, &invite);
        let forwarded = lab.last(ECSCF[0], "INVITE");
        assert_eq!(
            !field(&forwarded, "P-Asserted-Identity").is_empty(),
            is_known,
            "{invite}"
        );
        lab.receive(
            SCSCF,
            request("MESSAGE", CALLEE, SCSCF, &format!("Route: {path}\r\n")),
        );
        assert_eq!(
            lab.times(if is_known { OTHER_PORT } else { HANDSET }, "MESSAGE"),
            [0]
        );
        lab.assert_drains();
    }
}

#[test]
fn a_via_alone_goes_on_with_a_call_that_it_can_name_and_no_more() {
    let (mut lab, _) = Lab::registered_over("tcp");
    lab.receive(OTHER_PORT, anonymous("BYE", CALLEE, ANSWERED));
    lab.receive(OTHER_PORT, anonymous("MESSAGE", CALLEE, ""));
    assert_eq!(lab.sent.len(), 0);
    lab.receive(HANDSET, anonymous("INVITE", CALLEE, ""));
    lab.receive(SCSCF, response(&lab.last(SCSCF, "INVITE"), 200, ""));
    lab.receive(OTHER_PORT, anonymous("BYE", CALLEE, ANSWERED));
    assert_eq!(lab.times(SCSCF, "BYE"), [0]);
    lab.assert_drains();
}

/// Registers the handset's user from the other port, with `contact`; the 200 lists `listed`.
fn register_again(lab: &mut Lab, contact: &str, listed: &[&str]) {
    let register = request("REGISTER", "sip:ims.example", OTHER_PORT, "");
    lab.receive(
        OTHER_PORT,
        register.replace(&format!("<sip:{OTHER_PORT}>"), contact),
    );
    let listed: String = listed
        .iter()
        .map(|contact| format!("Contact: {contact}\r\n"))
        .collect();
    lab.receive(SCSCF, response(&lab.last(SCSCF, "REGISTER"), 200, &listed));
}

#[test]
fn a_registration_that_moves_to_another_port_ends_on_the_old_one() {
    let (old, new) = ("<sip:127.0.1.1:5060>", "<sip:127.0.1.1:40000>");
    let other_device = r#"<sip:127.0.1.1:5060>;+sip.instance="<urn:uuid:2>""#;
    for (contact, listed, has_moved) in [
        (old, &[old][..], true),
        (new, &[new], true),
        (new, &[old, new], false),
        (other_device, &[old], false),
    ] {
        let (mut lab, _) = Lab::registered();
        register_again(&mut lab, contact, listed);
        for (from, is_served) in [(OTHER_PORT, true), (HANDSET, !has_moved)] {
            lab.reset();
            lab.receive(from, request("MESSAGE", CALLEE, from, ""));
            assert_eq!(
                lab.times(SCSCF, "MESSAGE").len(),
                usize::from(is_served),
                "{listed:?}"
            );
        }
        assert_eq!(lab.tables().registrations, 2 - u64::from(has_moved));
        lab.assert_drains();
    }
}

#[test]
fn a_call_follows_its_registration_to_another_port() {
    for (uri, callee) in [(CALLEE, SCSCF), ("tel:112", ECSCF[0])] {
        let (mut lab, _) = Lab::registered();
        lab.receive(HANDSET, request("INVITE", uri, HANDSET, ""));
        let invite = lab.last(callee, "INVITE");
        lab.receive(callee, response(&invite, 200, ""));
        register_again(&mut lab, "<sip:127.0.1.1:5060>", &[]);
        lab.wait(300);
        lab.receive(callee, request_of_callee("BYE", callee, &invite, ""));
        assert_eq!(lab.times(OTHER_PORT, "BYE"), [3000]);
        lab.assert_drains();
    }
}
