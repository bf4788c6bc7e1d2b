//! The Rx session of a call, and the release of one that has no bearer (TS 24.229 5.2.8).

use mayday::internals::{Command, Event, SessionId};

use crate::lab::{
    ANSWERED, CALLEE, ECSCF, HANDSET, Lab, SCSCF, field, request, request_of_callee, response,
};

pub(crate) const PCRF: &str = "pcrf.peers = '127.0.0.40'";
const FAR: &str = "Contact: <sip:far@127.0.0.99>\r\n";

pub(crate) fn with_sdp(message: String, sdp: &str) -> String {
    let body = format!(
        "Content-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{sdp}",
        sdp.len()
    );
    message.replace("Content-Length: 0\r\n\r\n", &body)
}

/// With the Path of its handset.
fn lab() -> (Lab, String) {
    let mut lab = Lab::with(&[PCRF, "pcrf.on_failure = 'refuse'", "core.reg_event = false"]);
    lab.set_pcrf_up(true);
    let path = lab.register(HANDSET, "");
    lab.reset();
    (lab, path)
}

/// The handset calls `uri`. Returns the session, and the INVITE as `peer` got it.
fn call(lab: &mut Lab, uri: &str, peer: &str) -> (SessionId, String) {
    lab.receive(
        HANDSET,
        with_sdp(request("INVITE", uri, HANDSET, ""), "offer"),
    );
    (lab.rx_commands()[0].session(), lab.last(peer, "INVITE"))
}

fn is_closed(lab: &Lab, session: SessionId) -> bool {
    let commands = lab.rx_commands();
    let closes = |command: &&Command| matches!(command, Command::Close(id) if *id == session);
    let count = commands.iter().filter(closes).count();
    assert!(count <= 1);
    count == 1
}

fn in_dialog(method: &str, cseq: u32) -> String {
    request(method, CALLEE, HANDSET, ANSWERED).replace("CSeq: 1", &format!("CSeq: {cseq}"))
}

#[test]
fn the_pcrf_is_told_of_every_description_and_who_gave_it() {
    let (mut lab, _) = lab();
    let body = "--b\r\nContent-Type: application/pidf+xml\r\n\r\n<a/>\r\n--b\r\n\
                Content-Type: application/sdp\r\n\r\noffer\r\n--b--";
    let invite = with_sdp(request("INVITE", CALLEE, HANDSET, ""), body);
    lab.receive(
        HANDSET,
        invite.replacen("application/sdp", "multipart/mixed;boundary=b", 1),
    );
    let invite = lab.last(SCSCF, "INVITE");
    let [Command::Open(session, opening)] = &lab.rx_commands()[..] else {
        panic!("no session");
    };
    assert!(!session.emergency && !opening.wants_identities && opening.service.is_none());
    assert_eq!(&*opening.description.as_ref().unwrap().sdp, b"offer");
    assert_eq!(opening.user.as_deref(), Some(&b"sip:user@ims.example"[..]));
    let icid = str::from_utf8(opening.icid.as_deref().unwrap()).unwrap();
    assert!(invite.contains(&format!("icid-value={icid};")));

    lab.receive(SCSCF, with_sdp(response(&invite, 183, ""), "183"));
    lab.receive(HANDSET, with_sdp(in_dialog("PRACK", 2), "prack"));
    lab.receive(
        SCSCF,
        with_sdp(response(&lab.last(SCSCF, "PRACK"), 200, ""), "200"),
    );
    lab.receive(SCSCF, response(&invite, 200, ""));
    lab.receive(HANDSET, with_sdp(in_dialog("INFO", 3), "none"));
    lab.receive(
        SCSCF,
        with_sdp(request_of_callee("UPDATE", SCSCF, &invite, ""), "update"),
    );
    lab.receive(
        HANDSET,
        with_sdp(response(&lab.last(HANDSET, "UPDATE"), 488, ""), "none"),
    );
    let told = lab.rx_commands().into_iter().map(|command| match command {
        Command::Describe(_, it) => {
            format!(
                "{} {} {}",
                str::from_utf8(&it.sdp).unwrap(),
                it.from_handset,
                it.is_proposed
            )
        }
        other => panic!("{other:?}"),
    });
    assert_eq!(
        told.collect::<Vec<_>>(),
        [
            "183 false false",
            "prack true false",
            "200 false false",
            "update false true"
        ]
    );
}

#[test]
fn no_session_outlives_its_call() {
    let endings: [fn(&mut Lab, &str); 7] = [
        |lab, invite| lab.receive(SCSCF, response(invite, 486, "")),
        |lab, _| lab.wait(40),
        |lab, invite| {
            lab.receive(SCSCF, response(invite, 200, ""));
            lab.receive(HANDSET, in_dialog("BYE", 2));
            lab.wait(33);
        },
        |lab, invite| {
            lab.receive(SCSCF, response(invite, 200, ""));
            lab.receive(HANDSET, in_dialog("REFER", 2));
            lab.receive(SCSCF, response(&lab.last(SCSCF, "REFER"), 202, ""));
            lab.receive(SCSCF, request_of_callee("BYE", SCSCF, invite, ""));
            lab.receive(HANDSET, response(&lab.last(HANDSET, "BYE"), 200, ""));
            assert_eq!(lab.tables().dialogs, 1);
        },
        |lab, invite| {
            lab.receive(
                SCSCF,
                response(invite, 200, "Session-Expires: 90;refresher=uac\r\n"),
            );
            lab.wait(91);
        },
        |lab, invite| {
            lab.receive(SCSCF, response(invite, 200, ""));
            let register = request("REGISTER", "sip:ims.example", HANDSET, "Expires: 0\r\n");
            lab.receive(HANDSET, register);
            lab.receive(SCSCF, response(&lab.last(SCSCF, "REGISTER"), 200, ""));
            lab.wait(3);
        },
        |lab, invite| {
            lab.receive(SCSCF, response(invite, 180, ""));
            lab.receive(HANDSET, request("CANCEL", CALLEE, HANDSET, ""));
            lab.receive(SCSCF, response(invite, 487, ""));
        },
    ];
    for (index, end) in endings.into_iter().enumerate() {
        let (mut lab, _) = lab();
        let (session, invite) = call(&mut lab, CALLEE, SCSCF);
        end(&mut lab, &invite);
        assert!(is_closed(&lab, session), "ending {index}");
        lab.wait(86_400);
        assert!(lab.rx_commands().is_empty());
    }
}

#[test]
fn a_lost_bearer_ends_the_call_toward_the_far_party() {
    for (uri, peer) in [(CALLEE, SCSCF), ("tel:112", ECSCF[0])] {
        let (mut lab, _) = lab();
        let (session, invite) = call(&mut lab, uri, peer);
        let answer = response(&invite, 200, FAR);
        let route = format!("<sip:{peer};lr>");
        lab.receive(
            peer,
            answer.replace("Record-Route: ", &format!("Record-Route: {route},")),
        );
        lab.receive(HANDSET, in_dialog("INFO", 7));
        lab.receive(peer, response(&lab.last(peer, "INFO"), 200, ""));
        lab.wait(100);
        assert!(!is_closed(&lab, session));
        lab.reset();
        lab.rx_report(session, Event::Lost);
        lab.rx_report(session, Event::Lost);
        assert_eq!((lab.sent.len(), is_closed(&lab, session)), (1, true));
        let bye = lab.last(peer, "BYE sip:far@127.0.0.99 ");
        for name in ["From", "To", "Call-ID"] {
            assert_eq!(field(&bye, name), field(&answer, name));
        }
        assert_eq!(
            (field(&bye, "CSeq"), field(&bye, "Route")),
            ("8 BYE", &*route)
        );
        assert!(field(&bye, "Reason").starts_with("SIP;cause=503"));
        lab.wait(1);
        lab.receive(peer, response(&bye, 200, ""));
        lab.wait(10);
        assert_eq!(lab.times(peer, "BYE"), [0, 5]);

        lab.receive(HANDSET, in_dialog("BYE", 8));
        lab.last(HANDSET, "481");
        lab.receive(peer, request_of_callee("INFO", peer, &invite, ""));
        lab.last(peer, "481");
        lab.assert_drains();
    }
}

#[test]
fn a_call_that_is_being_set_up_is_cancelled() {
    for (uri, peer, event, status) in [
        (CALLEE, SCSCF, Event::Refused, "500"),
        (CALLEE, SCSCF, Event::Lost, "500"),
        ("tel:112", ECSCF[0], Event::Lost, "380"),
    ] {
        let (mut lab, _) = lab();
        let (session, invite) = call(&mut lab, uri, peer);
        lab.rx_report(session, event);
        lab.last(HANDSET, status);
        assert!(is_closed(&lab, session));
        lab.receive(peer, response(&invite, 180, ""));
        assert!(field(&lab.last(peer, "CANCEL"), "Reason").starts_with("SIP;cause=503"));
        // It has crossed the CANCEL.
        lab.receive(peer, response(&invite, 200, ""));
        lab.last(peer, "BYE");
        assert_eq!(lab.all(HANDSET, "200").count(), 0);
        lab.assert_drains();
    }
}

#[test]
fn a_refused_call_to_a_handset_is_ended_at_both_ends() {
    for is_answered in [false, true] {
        let (mut lab, path) = lab();
        let invite = request("INVITE", "sip:phone", SCSCF, &format!("Route: {path}\r\n"));
        lab.receive(SCSCF, invite.replace("CSeq: 1", "CSeq: 20"));
        let (session, invite) = (lab.rx_commands()[0].session(), lab.last(HANDSET, "INVITE"));
        let contact = "Contact: <sip:phone@127.0.1.1>\r\n";
        lab.receive(
            HANDSET,
            response(&invite, if is_answered { 200 } else { 180 }, contact),
        );
        lab.rx_report(session, Event::Refused);
        if !is_answered {
            lab.last(HANDSET, "CANCEL");
            lab.last(SCSCF, "500");
            continue;
        }
        let (near, far) = (
            lab.last(HANDSET, "BYE sip:phone@127.0.1.1 "),
            lab.last(SCSCF, "BYE"),
        );
        assert_eq!(
            (field(&near, "CSeq"), field(&far, "CSeq")),
            ("21 BYE", "1 BYE")
        );
        assert!(field(&near, "To").ends_with("tag=b") && field(&far, "To").ends_with("tag=a"));
        assert_eq!(field(&near, "P-Charging-Vector"), "");
        lab.receive(HANDSET, response(&near, 200, ""));
        lab.wait(10);
        assert_eq!(lab.all(HANDSET, "BYE").count(), 1);
    }
}

#[test]
fn with_no_pcrf_only_policy_refuses_a_call_and_never_an_emergency() {
    for (policy, forwarded) in [("refuse", 0), ("continue", 1)] {
        let mut lab = Lab::with(&[PCRF, &format!("pcrf.on_failure = '{policy}'")]);
        lab.register(HANDSET, "");
        for (method, uri) in [
            ("INVITE", CALLEE),
            ("INVITE", "tel:112"),
            ("MESSAGE", CALLEE),
        ] {
            lab.receive(HANDSET, lab.unique(request(method, uri, HANDSET, "")));
        }
        assert_eq!(lab.all(SCSCF, "INVITE").count(), forwarded);
        assert_eq!(lab.all(HANDSET, "500").count(), 1 - forwarded);
        lab.last(ECSCF[0], "INVITE");
        lab.last(SCSCF, "MESSAGE");
    }
}
