//! Within an emergency call: bodies, GRUUs, and the end of the registration.

use crate::harness::*;

fn multipart(parts: &[(&str, &[u8])]) -> Vec<u8> {
    let parts = parts.iter().map(|(headers, body)| {
        [
            b"--part\r\n",
            headers.as_bytes(),
            b"\r\n\r\n",
            body,
            b"\r\n",
        ]
        .concat()
    });
    parts.flatten().chain(*b"--part--\r\n").collect()
}

const MULTIPART: &str = "multipart/mixed;boundary=part";
const SDP_PART: (&str, &[u8]) = ("Content-Type: application/sdp", SDP.as_bytes());

/// RFC 6442 4.1.
#[test]
fn location_passes_byte_for_byte() {
    let location = format!(
        "<?xml version='1.0'?>\n<presence entity='pres:x@lab.invalid'>\r\n\t<pos>0.5  0.5</pos><A3>Zürich</A3>{}</presence> ",
        "<note/>".repeat(300)
    );
    let part = (
        "Content-Type: application/pidf+xml\r\nContent-ID: <here@lab.invalid>",
        location.as_bytes(),
    );
    let references = ["<cid:here@lab.invalid>", "<https://location.invalid/a,b;c>"];
    let located = |request: Sip| {
        let request = request
            .with_all("Geolocation", &references)
            .with("Geolocation-Routing", "yes");
        request.with_body(MULTIPART, multipart(&[SDP_PART, part]))
    };
    let lab = Lab::start();
    for handset in lab.emergency_callers() {
        let call = connect(&handset, &lab.ecscf[0], located(handset.invite("tel:112")));
        let (update, _) = exchange(
            &handset,
            &lab.ecscf[0],
            located(call.caller.request("UPDATE")),
        );
        for request in [&call.invite, &update] {
            assert_eq!(request.body, multipart(&[SDP_PART, part]));
            assert_eq!(request.header("Content-Type"), MULTIPART);
            assert_eq!(request.lines("Geolocation"), references);
            assert_eq!(request.header("Geolocation-Routing"), "yes");
        }
    }
}

/// RFC 8147 6: the acknowledgement may ride in a refusal too.
#[test]
fn ecall_data_and_its_acknowledgement_pass_byte_for_byte() {
    const CONTROL: &str = "application/EmergencyCallData.Control+xml";
    const ACKNOWLEDGEMENT: &[u8] =
        b"<EmergencyCallData.Control><ack received='true'/></EmergencyCallData.Control>";
    let data: Vec<u8> = (128..=255).chain(*b"\0\r\n\r\n\nc=PSTN").collect();
    let body = multipart(&[
        SDP_PART,
        (
            "Content-Type: application/EmergencyCallData.eCall.MSD",
            &data,
        ),
    ]);
    let lab = Lab::start();
    let psap = &lab.ecscf[0];
    for handset in lab.emergency_callers() {
        for status in [486, 600, 603, 200] {
            let sent = handset
                .invite("urn:service:sos.ecall.automatic")
                .with_body(MULTIPART, &body);
            let invite = psap.expect(&handset.send(sent));
            assert_eq!(invite.body, body);
            psap.send(
                psap.response(&invite, status)
                    .with_body(CONTROL, ACKNOWLEDGEMENT),
            );
            let response = handset.expect_status(&invite, status);
            assert_eq!(response.body, ACKNOWLEDGEMENT);
            if status == 200 {
                let info = Dialog::of_caller(&handset, &response)
                    .request("INFO")
                    .with_body(MULTIPART, &body);
                assert_eq!(exchange(&handset, psap, info).0.body, body);
            }
        }
    }
}

/// TS 24.229 5.2.10.3: no home proxy is on the path to resolve the GRUU.
#[test]
fn a_target_refresh_for_a_gruu_gets_the_handsets_address_and_port() {
    let lab = Lab::start();
    for handset in [lab.emergency_registered(), lab.registered()] {
        let gruu = format!("{};gr=urn:gsma:imei:00100100-000101-0", handset.sip());
        let call = connect(
            &handset,
            &lab.ecscf[0],
            handset
                .invite("tel:112")
                .set("Contact", format!("<{gruu}>")),
        );
        assert_eq!(call.invite.uris("Contact"), [&gruu]);
        lab.proxy.await_size("gruus", 1);

        for method in ["UPDATE", "INVITE"] {
            let request = handset.expect(&lab.ecscf[0].send(call.callee.request(method)));
            assert_eq!(host_port(request.uri()), handset.source().to_string());
            assert_eq!(parameter(request.uri(), "gr"), None);
            handset.send(
                handset
                    .response(&request, 200)
                    .set("Contact", format!("<{gruu}>")),
            );
            lab.ecscf[0].expect_status(&request, 200);
        }
        handset.expect(&lab.ecscf[0].send(call.callee.request("ACK")));
        call.callee.exchange(&call.caller, "BYE");
        lab.proxy.await_size("gruus", 0);
    }
}

#[test]
fn a_contact_that_is_no_gruu_is_left_alone() {
    let lab = Lab::start();
    let handset = lab.emergency_registered();
    let contact = format!("sip:phone@{};group=1", handset.address);
    let call = connect(
        &handset,
        &lab.ecscf[0],
        handset
            .invite("tel:112")
            .set("Contact", format!("<{contact}>")),
    );
    assert_eq!(call.callee.exchange(&call.caller, "UPDATE").uri(), contact);
    assert_eq!(lab.proxy.tables()["gruus"], 0);
}

#[test]
fn an_emergency_call_outlives_its_registration() {
    let lab = Lab::start();
    let handsets = [lab.emergency_registered(), lab.registered()];
    let calls = handsets
        .each_ref()
        .map(|handset| connect(handset, &lab.ecscf[0], handset.invite("tel:112")));
    lab.register_for(&handsets[0], 1);
    lab.register_for(&handsets[1], 0);
    lab.proxy.await_size("registrations", 0);

    for call in calls {
        call.callee.exchange(&call.caller, "INVITE");
        call.hang_up();
    }
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn a_stranger_cannot_end_the_call_of_an_unregistered_caller() {
    let lab = Lab::start();
    let caller = lab.handset();
    let call = connect(&caller, &lab.ecscf[0], caller.invite("tel:112"));
    let neighbour = lab.handset_at((caller.address.ip(), 5062).into(), caller.transport);
    for stranger in [neighbour, lab.handset(), lab.registered()] {
        let bye = stranger.send(call.caller.request("BYE").set("Via", stranger.via()));
        lab.settle(&stranger);
        lab.ecscf[0].assert_no_more_of(&bye);
    }
    call.hang_up();
}
