//! The Rx interface (TS 29.214; TS 24.229 5.2.8.1; TS 23.167 annex K).

mod agent;
mod pcrf;

use std::net::SocketAddr;

use self::pcrf::*;
use crate::harness::*;

const VISITED: &str = "ims.mnc001.mcc208.3gppnetwork.org";

/// Nothing times out, unless `more` says so.
fn lab_with(peers: &[SocketAddr], more: &str) -> Lab {
    start(Setup::default(), peers, more)
}

fn start(setup: Setup, peers: &[SocketAddr], more: &str) -> Lab {
    let list: Vec<_> = peers.iter().map(ToString::to_string).collect();
    let config = format!(
        r#"pcrf = {{ peers = {list:?}, timeout = "30s", emergency_wait = "10s" }}
        roaming = [{{ domains = ["{VISITED}"], interconnect = false, giba = true }}]"#
    );
    let lab = setup.config(&config).config(more).start();
    for peer in peers {
        await_log(&lab, &format!("PCRF {peer} is up"));
    }
    lab
}

#[track_caller]
fn await_log(lab: &Lab, text: &str) {
    eventually(text, || {
        lab.proxy.process.log().contains(text).then_some(())
    });
}

/// A call of `handset`, and its first AAR.
#[track_caller]
fn call<'a>(lab: &'a Lab, pcrf: &Pcrf, handset: &'a Handset) -> (Call<'a>, Diameter) {
    let invite = lab.scscf.expect(&handset.send(handset.invite(CALLEE)));
    let aar = pcrf.expect(AAR);
    (Call::accept(handset, &lab.scscf, invite), aar)
}

#[track_caller]
fn expect_release(party: &Party, invite: &Sip, method: &str) {
    let request = party.expect_in_call(invite, method);
    assert_eq!(parameter(request.header("Reason"), "cause"), Some("503"));
    party.answer(&request, 200);
}

/// Steps 6 to 15 of TS 23.167 K.3.
fn serve_roamers(lab: &Lab, pcrf: &Pcrf) {
    let (mut roamer, mut impostor) = (lab.handset(), lab.handset());
    for handset in [&mut roamer, &mut impostor] {
        (handset.domain, handset.sos) = (VISITED, true);
    }
    let with_credentials = roamer
        .register()
        .with("Authorization", roamer.authorization(""));
    assert!(
        roamer
            .expect_refusal(with_credentials, 420)
            .mentions("anonymous-emergencycall")
    );
    impostor.expect_refusal(impostor.register(), 403);
    let tel = format!("tel:+{MSISDN}");
    let ok = roamer.expect_status(&roamer.send(roamer.register()), 200);
    assert!(ok.uris("P-Associated-URI").contains(&&*tel));
    let query = pcrf.expect(AAR);
    assert_eq!(
        (query.avp(525), query.number(551), query.avp(517)),
        (Some(&b"sos"[..]), Some(1), None)
    );
    pcrf.await_sessions(0);

    let invite = roamer
        .invite("urn:service:sos")
        .set("From", format!("<{tel}>;tag=1"));
    let anonymous = lab.handset();
    for (handset, invite) in [(&roamer, invite), (&anonymous, anonymous.invite("tel:110"))] {
        let call = connect(handset, &lab.ecscf[0], invite);
        assert!(call.invite.uris("P-Asserted-Identity").contains(&&*tel));
        pcrf.await_sessions(1);
        call.hang_up();
        pcrf.await_sessions(0);
    }
}

#[test]
fn a_roamer_registers_and_calls_with_the_identities_of_the_pcrf() {
    let pcrf = Pcrf::start("pcrf");
    serve_roamers(&lab_with(&[pcrf.address], ""), &pcrf);
}

#[test]
fn each_way_that_a_dialog_ends_gives_an_str() {
    let pcrf = Pcrf::start("pcrf");
    let lab = lab_with(&[pcrf.address], "");
    let handset = lab.registered();
    for (is_outgoing, end) in [true, false]
        .into_iter()
        .flat_map(|it| (0..4).map(move |end| (it, end)))
    {
        let (caller, callee, invite) = match is_outgoing {
            true => (&*handset, &lab.scscf, handset.invite(CALLEE)),
            false => (&lab.scscf, &*handset, lab.terminating(&handset, "INVITE")),
        };
        let sent = caller.send(invite);
        let invite = callee.expect(&sent);
        callee.answer(&invite, 180);
        caller.expect_status(&sent, 180);
        pcrf.await_sessions(1);
        match end {
            0 => drop(Call::accept(caller, callee, invite).hang_up()),
            1 => {
                let call = Call::accept(caller, callee, invite);
                call.callee.exchange(&call.caller, "BYE");
            }
            2 => drop(callee.answer(&invite, 486)),
            _ => {
                caller.send(sent.cancel());
                callee.answer(&callee.expect_in_call(&sent, "CANCEL"), 200);
                callee.answer(&invite, 487);
            }
        }
        pcrf.await_sessions(0);
        assert_eq!(pcrf.expect(STR).number(295), Some(1));
    }

    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    pcrf.await_sessions(1);
    lab.scscf.answer(
        &lab.scscf.expect(&handset.send(call.caller.request("BYE"))),
        481,
    );
    pcrf.await_sessions(0);

    connect(&handset, &lab.scscf, handset.invite(CALLEE));
    pcrf.await_sessions(1);
    lab.register_for(&handset, 0);
    pcrf.await_sessions(0);

    let handset = lab.registered();
    connect(&handset, &lab.scscf, handset.invite(CALLEE));
    pcrf.await_sessions(1);
    drop(lab);
    pcrf.expect(DPR);
    pcrf.await_sessions(0);
}

#[test]
fn sessions_outlast_a_kill() {
    let (pcrf, folder) = (Pcrf::start("pcrf"), tempfile::tempdir().unwrap());
    let path = folder.path().join("state.redb");
    let setup = Setup::over(Transport::Udp, Transport::Udp);
    let mut lab = start(setup, &[pcrf.address], &format!("state.path = {path:?}"));
    let (handset, before) = (lab.registered(), pcrf.expect(CER));
    let mut last = Vec::new();
    let calls = [(); 2].map(|()| {
        let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
        let aar = pcrf.take("an AAR", |it| it.command() == AAR && it.session() != last);
        last = aar.session().to_vec();
        eventually("the session to be stored", || {
            let export = mayday().args(["state", "export"]).arg(&path).output();
            let export = String::from_utf8(export.unwrap().stdout).unwrap();
            export
                .contains(str::from_utf8(&last).unwrap())
                .then_some(())
        });
        (call, aar)
    });
    lab.proxy.kill();
    lab.proxy.start_again(&lab.config);
    await_log(&lab, &format!("PCRF {} is up", pcrf.address));
    // Origin-State-Id.
    assert_eq!(pcrf.expect(CER).number(278), before.number(278));
    assert!(before.number(278).is_some());

    let [(ended, first), (lost, second)] = calls;
    ended.hang_up();
    assert_eq!(pcrf.expect(STR).session(), first.session());
    assert_eq!(pcrf.ask(ASR, &second, number(500, 0)), 2001);
    expect_release(&lab.scscf, &lost.invite, "BYE");
    assert_eq!(pcrf.expect(STR).session(), second.session());
}

#[test]
fn a_call_that_times_out_gives_an_str() {
    let pcrf = Pcrf::start("pcrf");
    let lab = lab_with(&[pcrf.address], SHORT_TIMERS);
    let handset = lab.handset();
    handset.send(handset.invite("urn:service:sos"));
    let aar = pcrf.expect(AAR);
    assert_eq!(pcrf.expect(STR).session(), aar.session());
}

#[test]
fn an_asr_or_a_lost_bearer_releases_the_call() {
    let pcrf = Pcrf::start("pcrf");
    let lab = lab_with(&[pcrf.address], "pcrf.loss_grace = '50ms'");
    let handset = lab.registered();
    for (command, cause) in [(ASR, number(500, 0)), (RAR, number(513, 2))] {
        let (call, aar) = call(&lab, &pcrf, &handset);
        assert_eq!(pcrf.ask(command, &aar, cause.clone()), 2001);
        expect_release(&lab.scscf, &call.invite, "BYE");
        assert_eq!(pcrf.expect(STR).session(), aar.session());
        handset.expect_refusal(call.caller.request("INFO"), 481);

        let invite = lab.scscf.expect(&handset.send(handset.invite(CALLEE)));
        lab.scscf.answer(&invite, 180);
        handset.expect_status(&invite, 180);
        let ringing = pcrf.expect(AAR);
        assert_eq!(pcrf.ask(command, &ringing, cause.clone()), 2001);
        handset.expect_status(&invite, 500);
        expect_release(&lab.scscf, &invite, "CANCEL");
        lab.scscf.answer(&invite, 487);
        assert_eq!(pcrf.expect(STR).session(), ringing.session());
        assert_eq!(pcrf.ask(command, &aar, cause), 5002);
    }
}

#[test]
fn by_policy_a_refusal_ends_a_normal_call_but_no_emergency_call() {
    let pcrf = Pcrf::start("pcrf");
    let lab = lab_with(&[pcrf.address], "pcrf.on_failure = 'refuse'");
    let handset = lab.registered();
    pcrf.set(Mode::Refuse);
    let call = connect(&handset, &lab.ecscf[0], handset.invite("tel:112"));
    handset.expect_refusal(handset.invite(CALLEE), 500);
    await_log(&lab, "last_result=5003");
    call.hang_up();
}

#[test]
fn a_request_fails_over_and_no_session_is_left_at_either_peer() {
    let [first, second] = ["first", "second"].map(Pcrf::start);
    let lab = lab_with(&[first.address, second.address], "pcrf.timeout = '1s'");
    let handset = lab.registered();
    first.set(Mode::Stall);
    let (call, aar) = call(&lab, &first, &handset);
    let copy = second.expect(AAR);
    assert_eq!((aar.flags(), copy.flags()), (0xc0, 0xd0));
    assert_eq!(
        (copy.session(), copy.end_to_end()),
        (aar.session(), aar.end_to_end())
    );
    first.expect(DWR);
    call.hang_up();
    second.expect(STR);
    first.set(Mode::Serve);
    first.expect(STR);
    first.await_sessions(0);
    second.await_sessions(0);
}

#[test]
fn an_str_waits_for_the_connection_to_come_back() {
    let pcrf = Pcrf::start("pcrf");
    let lab = lab_with(&[pcrf.address], "");
    let handset = lab.registered();
    let (call, aar) = call(&lab, &pcrf, &handset);
    pcrf.set(Mode::Dead);
    await_log(&lab, &format!("PCRF {} is down", pcrf.address));
    call.hang_up();
    pcrf.set(Mode::Serve);
    assert_eq!(pcrf.expect(STR).session(), aar.session());
}

#[test]
fn killing_and_stalling_the_pcrf_under_load_loses_no_emergency_call() {
    let pcrf = Pcrf::start("pcrf");
    let lab = lab_with(
        &[pcrf.address],
        "pcrf = { timeout = '2s', emergency_wait = '100ms' }",
    );
    let (subscriber, callers) = (lab.registered(), lab.emergency_callers());
    for mode in [Mode::Serve, Mode::Stall, Mode::Dead, Mode::Serve] {
        // More normal calls than a connection may have requests for, and the change in their midst.
        for round in 0..5 {
            for _ in 0..28 {
                subscriber.send(subscriber.invite(CALLEE));
            }
            let sent =
                (callers.each_ref()).map(|caller| caller.send(caller.invite("urn:service:sos")));
            if round == 0 {
                pcrf.set(mode);
            }
            for (caller, invite) in callers.iter().zip(sent) {
                Call::accept(caller, &lab.ecscf[0], lab.ecscf[0].expect(&invite)).hang_up();
            }
            // A busy machine may shed these.
            while let Some(invite) = lab
                .scscf
                .try_receive(|it| it.status().is_none() && it.method() == "INVITE")
            {
                lab.scscf.answer(&invite, 180);
            }
        }
    }
    // The client has come through it too.
    let last = lab.handset();
    last.send(last.invite("tel:110"));
    pcrf.take("the last AAR", |it| it.avp(525) == Some(b"sos.police"));
}

#[test]
fn an_upgrade_keeps_a_session_and_a_request_that_waits_for_identities() {
    let pcrf = Pcrf::start("pcrf");
    let setup = Setup::over(Transport::Udp, Transport::Udp);
    let lab = start(setup, &[pcrf.address], "admin.listen = '$ADMIN'");
    let (handset, stranger) = (lab.registered(), lab.handset());
    let (call, aar) = call(&lab, &pcrf, &handset);
    // Its answer shows that the one to the AAR has been read.
    assert_eq!(pcrf.ask(RAR, &aar, number(513, 1)), 2001);
    pcrf.set(Mode::Ignore);
    let waiting = stranger.send(stranger.invite("tel:112"));
    pcrf.expect(AAR);
    pcrf.set(Mode::Serve);

    lab.ctl(&["upgrade"]);
    Call::accept(&stranger, &lab.ecscf[0], lab.ecscf[0].expect(&waiting));
    call.hang_up();
    assert_eq!(pcrf.expect(STR).session(), aar.session());
}
