//! The life of a set of SAs (TS 24.229 5.2.2.2, TS 33.203 7.4).

use super::phone::{IPSEC_ONLY, Phone, accept, granted};
use super::{lab, registered, sa_count, send_from_core};
use crate::lab::{ANSWERED, CALLEE, ECSCF, Lab, SCSCF, field, request_of_callee, response};

#[test]
fn an_abandoned_challenge_expires_and_a_new_one_replaces_it() {
    let (mut lab, mut phone) = lab();
    let first = phone.challenged(&mut lab, None);
    phone.challenged(&mut lab, None);
    assert!(!first.is_taken(&mut lab, &phone.answer(&Lab::new(), &first)));
    lab.wait(238);
    assert_eq!(sa_count(&lab), 4);
    lab.wait(4);
    assert_eq!(sa_count(&lab), 0);
}

#[test]
fn a_refresh_without_a_challenge_prolongs_the_set() {
    let (mut lab, mut phone, sas, path) = registered();
    lab.wait(500);
    for seconds in [600, 60, 600] {
        phone.renew_offer();
        sas.send(&phone.register(&lab, "00", ""), &mut lab);
        assert_eq!(field(&lab.last(SCSCF, "REGISTER"), "Path"), path);
        accept(&mut lab, seconds);
    }
    assert_eq!(sas.all(&lab, "200").len(), 3);
    lab.wait(628);
    assert_eq!(sa_count(&lab), 4);
    lab.wait(4);
    assert_eq!(sa_count(&lab), 0);
}

#[test]
fn a_refresh_needs_an_offer_and_a_deregistration_does_not() {
    let (mut lab, phone, sas, _) = registered();
    let bare = |lab: &Lab, fields| {
        phone
            .register(lab, "00", fields)
            .replace("Security-Client", "X")
    };
    sas.send(&bare(&lab, ""), &mut lab);
    sas.last(&lab, "494");
    sas.send(&bare(&lab, "Expires: 0\r\n"), &mut lab);
    accept(&mut lab, 0);
    sas.last(&lab, "200");
    lab.wait(35);
    assert_eq!(lab.tables(), Default::default());
}

#[test]
fn the_old_set_is_used_until_the_handset_uses_the_new() {
    let (mut lab, mut phone, old, path) = registered();
    let new = phone.challenged(&mut lab, Some(&old));
    let answer = phone.answer(&lab, &new);
    new.send(&answer, &mut lab);
    accept(&mut lab, 600);
    new.send(&answer, &mut lab);
    assert_eq!(new.all(&lab, "200").len(), 2);
    assert_eq!(field(&lab.last(SCSCF, "REGISTER"), "Path"), path);
    send_from_core(&mut lab, &path);
    old.send(&phone.request("MESSAGE", CALLEE, ""), &mut lab);
    assert!(new.all(&lab, "MESSAGE").is_empty());

    new.send(&response(&old.last(&lab, "MESSAGE"), 200, ""), &mut lab);
    lab.receive(SCSCF, response(&lab.last(SCSCF, "MESSAGE"), 202, ""));
    send_from_core(&mut lab, &path);
    assert_eq!(
        (new.all(&lab, "202").len(), new.all(&lab, "MESSAGE").len()),
        (1, 1)
    );
    lab.wait(30);
    old.send(&phone.request("OPTIONS", CALLEE, ""), &mut lab);
    lab.last(SCSCF, "OPTIONS");
    lab.wait(4);
    assert_eq!(sa_count(&lab), 4);
}

#[test]
fn the_new_set_takes_over_before_the_old_runs_out() {
    let (mut lab, mut phone, old, path) = registered();
    lab.wait(300);
    let new = phone.authenticate(&mut lab, Some(&old));
    lab.wait(296);
    send_from_core(&mut lab, &path);
    old.send(&response(&old.last(&lab, "MESSAGE"), 200, ""), &mut lab);
    lab.wait(4);
    send_from_core(&mut lab, &path);
    new.last(&lab, "MESSAGE");
    lab.wait(32);
    assert_eq!(sa_count(&lab), 4);
}

#[test]
fn a_failed_reauthentication_leaves_the_current_set() {
    let (mut lab, mut phone, old, path) = registered();
    let new = phone.challenged(&mut lab, Some(&old));
    new.send(&phone.answer(&lab, &new), &mut lab);
    lab.receive(SCSCF, response(&lab.last(SCSCF, "REGISTER"), 403, ""));
    old.last(&lab, "403");
    lab.wait(35);
    assert_eq!(sa_count(&lab), 4);
    send_from_core(&mut lab, &path);
    old.last(&lab, "MESSAGE");
}

#[test]
fn a_second_challenge_comes_over_the_temporary_set() {
    let (mut lab, mut phone) = lab();
    let first = phone.challenged(&mut lab, None);
    first.send(&phone.answer(&lab, &first), &mut lab);
    lab.receive(SCSCF, phone.challenge(&lab.last(SCSCF, "REGISTER")));
    let second = phone.take_challenge(&first.last(&lab, "401"));
    second.send(&phone.answer(&lab, &second), &mut lab);
    accept(&mut lab, 600);
    second.last(&lab, "200");
    assert_eq!(sa_count(&lab), 4);
}

#[test]
fn a_handset_that_has_restarted_loses_its_former_sets_at_once() {
    for (port_us, port_uc) in [(7100, 7200), (7100, 9200), (9100, 9200)] {
        let (mut lab, mut phone, old, path) = registered();
        (phone.port_us, phone.port_uc) = (port_us, port_uc);
        let new = phone.challenged(&mut lab, None);
        send_from_core(&mut lab, &path);
        old.last(&lab, "MESSAGE");
        new.send(&phone.answer(&lab, &new), &mut lab);
        accept(&mut lab, 600);
        assert_eq!((sa_count(&lab), lab.tables().registrations), (4, 1));
        let path = field(&lab.last(SCSCF, "REGISTER"), "Path").to_owned();
        send_from_core(&mut lab, &path);
        new.last(&lab, "MESSAGE");
        lab.assert_drains();
    }
}

#[test]
fn a_call_outlives_even_a_change_of_the_server_port() {
    let (mut lab, mut phone, old, _) = registered();
    old.send(&phone.request("INVITE", CALLEE, ""), &mut lab);
    let invite = lab.last(SCSCF, "INVITE");
    lab.receive(SCSCF, response(&invite, 200, ""));
    phone.port_us += 1;
    let new = phone.authenticate(&mut lab, Some(&old));
    lab.wait(35);
    assert_eq!(sa_count(&lab), 4);
    lab.receive(SCSCF, request_of_callee("BYE", SCSCF, &invite, ""));
    new.send(&response(&new.last(&lab, "BYE"), 200, ""), &mut lab);
    lab.last(SCSCF, "200");
}

#[test]
fn the_200_of_a_deregistration_is_protected_even_after_the_notify() {
    let (mut lab, mut phone) = (Lab::with(&[IPSEC_ONLY]), Phone::new("127.0.1.1"));
    let sas = phone.authenticate(&mut lab, None);
    lab.tick();
    let subscribe = lab.last(SCSCF, "SUBSCRIBE");
    lab.receive(SCSCF, response(&subscribe, 200, "Expires: 600000\r\n"));
    lab.reset();
    let register = phone.register(&lab, "00", "Expires: 0\r\n");
    sas.send(&register, &mut lab);
    let body = "<reginfo xmlns='urn:ietf:params:xml:ns:reginfo' version='0' state='full'>\
                <registration aor='sip:user@ims.example' id='a' state='terminated'/></reginfo>";
    let fields = "Event: reg\r\nSubscription-State: terminated\r\n\
                  Content-Type: application/reginfo+xml\r\n";
    let notify = request_of_callee("NOTIFY", SCSCF, &subscribe, fields)
        .replace("Route: \r\n", "")
        .replace(
            "sip:handset",
            field(&subscribe, "Contact").trim_matches(['<', '>']),
        )
        .replace(
            "Length: 0\r\n\r\n",
            &format!("Length: {}\r\n\r\n{body}", body.len()),
        );
    lab.receive(SCSCF, notify);
    sas.send(&phone.request("MESSAGE", CALLEE, ""), &mut lab);
    assert_eq!(lab.all(SCSCF, "MESSAGE").count(), 0);

    lab.wait(1);
    accept(&mut lab, 0);
    lab.wait(20);
    sas.send(&register, &mut lab);
    assert_eq!(sas.all(&lab, "200").len(), 2);
    lab.wait(15);
    assert_eq!(sa_count(&lab), 0);
}

#[test]
fn an_emergency_set_is_apart_and_for_emergencies_alone() {
    let (mut lab, phone, normal, path) = registered();
    let mut caller = phone.clone();
    caller.sos = true;
    let sos = caller.authenticate(&mut lab, None);
    assert_eq!(
        (normal.spi_ps & 2, sos.spi_ps & 2, sa_count(&lab)),
        (0, 2, 8)
    );
    sos.send(&phone.request("INVITE", CALLEE, ""), &mut lab);
    sos.send(&phone.register(&lab, "00", ""), &mut lab);
    assert_eq!(sos.all(&lab, "403").len(), 2);
    normal.send(&phone.request("MESSAGE", CALLEE, ""), &mut lab);
    lab.last(SCSCF, "MESSAGE");
    send_from_core(&mut lab, &path);
    normal.last(&lab, "MESSAGE");
}

#[test]
fn an_emergency_set_lives_as_long_as_its_call_and_gives_the_gruu_its_port() {
    let (mut lab, mut phone) = lab();
    phone.sos = true;
    let sas = phone.authenticate(&mut lab, None);
    let gruu = "sip:user@ims.example;gr=urn:uuid:1";
    let invite = phone.request("INVITE", "urn:service:sos", "");
    sas.send(
        &invite.replace("<sip:127.0.1.1:7100>", &format!("<{gruu}>")),
        &mut lab,
    );
    let invite = lab.last(ECSCF[0], "INVITE");
    lab.receive(ECSCF[0], response(&invite, 200, ""));
    lab.wait(3600);
    assert_eq!((lab.tables().registrations, sa_count(&lab)), (0, 4));

    let update = request_of_callee("UPDATE", ECSCF[0], &invite, "").replace("sip:handset", gruu);
    lab.receive(ECSCF[0], update);
    assert!(
        sas.last(&lab, "UPDATE")
            .starts_with("UPDATE sip:127.0.1.1:7100 ")
    );
    sas.send(&phone.request("BYE", CALLEE, ANSWERED), &mut lab);
    lab.receive(ECSCF[0], response(&lab.last(ECSCF[0], "BYE"), 200, ""));
    lab.wait(35);
    assert_eq!(sa_count(&lab), 0);
}

#[test]
fn a_new_challenge_ends_the_last_attempt_even_at_other_ports() {
    let (mut lab, mut phone, sas, path) = registered();
    for _ in 0..5 {
        phone.port_us += 1;
        phone.challenged(&mut lab, None);
        assert_eq!(sa_count(&lab), 8);
    }
    let mut other = phone.clone();
    (other.user, other.port_us) = ("other", 9100);
    other.challenged(&mut lab, None);
    phone.sos = true;
    phone.challenged(&mut lab, None);
    assert_eq!(sa_count(&lab), 16);
    send_from_core(&mut lab, &path);
    sas.last(&lab, "MESSAGE");
    lab.assert_drains();
}

#[test]
fn a_new_challenge_leaves_an_emergency_call_its_temporary_set() {
    for port_us in [7100, 9100] {
        let (mut lab, mut phone) = lab();
        let sas = phone.challenged(&mut lab, None);
        sas.send(&phone.request("INVITE", "tel:112", ""), &mut lab);
        let invite = lab.last(ECSCF[0], "INVITE");
        lab.receive(ECSCF[0], response(&invite, 200, ""));
        phone.port_us = port_us;
        for seconds in [0, 300, 0] {
            lab.wait(seconds);
            phone.challenged(&mut lab, None);
        }
        lab.receive(ECSCF[0], request_of_callee("BYE", ECSCF[0], &invite, ""));
        sas.send(&response(&sas.last(&lab, "BYE"), 200, ""), &mut lab);
        lab.last(ECSCF[0], "200");
        lab.assert_drains();
    }
}

#[test]
fn only_the_set_of_the_last_authentication_vouches_for_a_register() {
    let (mut lab, mut phone, old, _) = registered();
    let new = phone.authenticate(&mut lab, Some(&old));
    for (sas, finding) in [(&old, "no"), (&new, "yes"), (&old, "no")] {
        phone.renew_offer();
        sas.send(&phone.register(&lab, "00", ""), &mut lab);
        let register = lab.last(SCSCF, "REGISTER");
        assert!(register.contains(&format!("protected=\"{finding}\"")));
    }
}

#[test]
fn an_emergency_set_stays_one_if_the_200_leaves_out_sos() {
    let (mut lab, mut phone) = lab();
    phone.sos = true;
    let sas = phone.challenged(&mut lab, None);
    sas.send(&phone.answer(&lab, &sas), &mut lab);
    let register = lab.last(SCSCF, "REGISTER");
    lab.receive(SCSCF, granted(&register, 600).replace(";sos", ""));
    sas.send(&phone.request("INVITE", CALLEE, ""), &mut lab);
    sas.last(&lab, "403");
}
