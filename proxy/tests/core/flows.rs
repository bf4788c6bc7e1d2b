//! Which flows speak for a registered handset.

use crate::lab::{ANSWERED, CALLEE, ECSCF, HANDSET, Lab, SCSCF, field, request, response};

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
