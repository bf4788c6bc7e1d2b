//! A new binary takes over the sockets, and all that is under way. Most of it is over UDP, since
//! connections are closed.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::harness::*;

const SOS: &str = "urn:service:sos";

/// Goes on with `meanwhile` until the log tells the outcome, and returns that line.
fn upgrade_during(lab: &Lab, mut meanwhile: impl FnMut()) -> String {
    let (process, start) = (&lab.proxy.process, lab.proxy.process.log().len());
    process.signal(Signal::SIGUSR2);
    eventually("the outcome of an upgrade", || {
        meanwhile();
        let log = process.log();
        let mut lines = log[start..].split_inclusive('\n');
        let is_outcome = |line: &str| line.contains("upgraded ") || line.contains("upgrade failed");
        (lines.find(|line| is_outcome(line) && line.ends_with('\n'))).map(String::from)
    })
}

#[track_caller]
fn upgrade(lab: &Lab) {
    assert_has(&upgrade_during(lab, || {}), &["upgraded "]);
}

fn configure(lab: &Lab, text: &str) {
    fs::write(lab.proxy.process.path("mayday.toml"), text).unwrap();
}

/// The configuration of `lab`, with so many workers.
fn with_workers(lab: &Lab, workers: usize) -> String {
    let old = lab.config.lines().find(|it| it.starts_with("workers ="));
    (lab.config).replace(old.unwrap(), &format!("workers = {workers}"))
}

/// No party retransmits or answers twice, so any lost datagram shows. This keeps the logs short.
const NO_RETRANSMISSIONS: &str = "timers = { t1 = '10s', t2 = '10s' }";

/// Keeps requests and responses on their way in both directions, until an upgrade is over.
fn upgrade_under_traffic(lab: &Lab, handsets: &[Handset]) -> String {
    let (mut sent, mut answered) = (Vec::new(), 0);
    let answer = |party: &Party, answered: &mut usize| {
        while let Some(request) = party.try_receive(|it| it.status().is_none()) {
            party.answer(&request, 200);
            *answered += usize::from(request.method() == "MESSAGE");
        }
    };
    let mut answer_all = || {
        let parties = handsets.iter().map(|handset| &**handset);
        (parties.chain([&lab.scscf, &lab.ecscf[0]])).for_each(|it| answer(it, &mut answered));
        answered
    };
    let outcome = upgrade_during(lab, || {
        for handset in handsets {
            // So many fit in any socket's buffer, however long the pause.
            if sent.len() - answer_all().min(sent.len()) < 48 {
                let terminating = lab.terminating(handset, "MESSAGE");
                sent.push((&lab.scscf, lab.scscf.send(terminating)));
                for uri in [CALLEE, SOS] {
                    sent.push((handset, handset.send(handset.message(uri))));
                }
            }
        }
    });
    eventually("every request", || {
        (answer_all() >= sent.len()).then_some(())
    });
    for (party, request) in &sent {
        party.expect_status(request, 200);
    }
    outcome
}

#[test]
fn every_request_of_a_stream_is_answered_whatever_the_number_of_workers() {
    let lab = Lab::with_admin(NO_RETRANSMISSIONS);
    let handsets = [(); 4].map(|()| lab.registered());
    for workers in [3, 3, 1, 2] {
        configure(&lab, &with_workers(&lab, workers));
        assert_has(&upgrade_under_traffic(&lab, &handsets), &["upgraded "]);
        assert_eq!(lab.ctl_json(&["status"])["workers"], workers);
    }
}

#[test]
fn ringing_calls_are_answered_or_cancelled_afterward() {
    let lab = Lab::with_admin("records.path = 'records.jsonl'");
    let (handset, stranger, newcomer) = (lab.registered(), lab.handset(), lab.handset());
    let ring = |caller: &Party, callee: &Party, invite| {
        let sent = caller.send(invite);
        let arrived = callee.expect(&sent);
        callee.answer(&arrived, 180);
        caller.expect_status(&sent, 180);
        (sent, arrived)
    };
    let calls: [(&Party, &Party, _); 3] = [
        (&handset, &lab.scscf, handset.invite(CALLEE)),
        (&lab.scscf, &handset, lab.terminating(&handset, "INVITE")),
        (&stranger, &lab.ecscf[0], stranger.invite("tel:112")),
    ];
    let calls =
        calls.map(|(caller, callee, invite)| (caller, callee, ring(caller, callee, invite).1));
    let (unwanted, ringing) = ring(&handset, &lab.scscf, handset.invite(CALLEE));
    let failing = lab.ecscf[0].expect(&handset.send(handset.invite("tel:110")));
    let register = lab.registrars[0].expect(&newcomer.send(newcomer.register()));
    let repeated = handset.message(CALLEE);
    let (delivered, ok) = exchange(&handset, &lab.scscf, repeated.clone());

    configure(&lab, &with_workers(&lab, 3));
    assert_has(&lab.ctl(&["upgrade"]), &["Upgraded to version"]);

    for (caller, callee, invite) in calls {
        Call::accept(caller, callee, invite).hang_up();
    }
    let (cancel, _) = exchange(&handset, &lab.scscf, unwanted.cancel());
    assert_eq!(cancel.branch(), ringing.branch());
    lab.scscf.answer(&ringing, 487);
    handset.expect_status(&unwanted, 487);

    lab.ecscf[0].answer(&failing, 503);
    Call::accept(&handset, &lab.ecscf[1], lab.ecscf[1].expect(&failing));
    let records = eventually("both records", || {
        let records = lab.proxy.process.file("records.jsonl");
        (records.contains("sos.police") && records.ends_with('\n')).then_some(records)
    });
    let [_, failed_over] = records.lines().collect::<Vec<_>>()[..] else {
        panic!("{records}");
    };
    let peers = [0, 1].map(|index| lab.ecscf[index].address.to_string());
    assert_has(failed_over, &[&peers[0], &peers[1], "503"]);

    lab.registrars[0].send(lab.registration_ok(&newcomer, &register));
    newcomer.expect_status(&register, 200);
    assert_eq!(lab.proxy.tables()["registrations"], 2);

    handset.send(repeated);
    handset.expect_repeat(&ok);
    lab.assert_no_more_of(&handset, &delivered);
}

#[test]
fn calls_registrations_and_the_operators_choices_stay() {
    for state in ["", "state.path = 'state.redb'"] {
        let lab = Lab::with_admin(state);
        let (handset, stranger) = (lab.registered(), lab.handset());
        let normal = connect(&handset, &lab.scscf, handset.invite(CALLEE));
        let emergency = connect(&stranger, &lab.ecscf[0], stranger.invite(SOS));
        lab.ctl(&["disable", &lab.ecscf[0].address.to_string()]);
        lab.ctl(&["drain"]);
        upgrade(&lab);
        lab.assert_registered(&handset);
        exchange(&lab.scscf, &handset, lab.terminating(&handset, "MESSAGE"));
        normal.caller.exchange(&normal.callee, "INVITE");
        normal.callee.exchange(&normal.caller, "BYE");
        emergency.hang_up();
        exchange(&handset, &lab.ecscf[1], handset.message(SOS));
        stranger.expect_refusal(stranger.register(), 305);
    }
}

#[test]
fn a_request_is_repeated_to_the_core_when_its_connection_has_been_closed() {
    let lab = Setup::over(Transport::Udp, Transport::Tcp).start();
    let handset = lab.handset();
    let sent = handset.send(handset.message(SOS));
    let first = lab.ecscf[0].expect(&sent);
    upgrade(&lab);
    lab.ecscf[0].expect_repeat(&first);
    lab.ecscf[0].transmit(
        (Transport::Tcp, lab.core),
        &lab.ecscf[0].response(&first, 200).to_bytes(),
    );
    handset.expect_status(&sent, 200);

    let caller = lab.handset_at(lab.network.address(150, false), Transport::Tcp);
    connect(&caller, &lab.ecscf[0], caller.invite(SOS)).hang_up();
}

/// A lab whose binary is the link `mayday` in the folder.
fn replaceable() -> (Lab, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let link = folder.path().join("mayday");
    symlink(mayday().get_program(), &link).unwrap();
    let setup = Setup::over(Transport::Udp, Transport::Udp).config("admin.listen = '$ADMIN'");
    let setup = setup.config(NO_RETRANSMISSIONS);
    let lab = setup.start_with(|config| Proxy::spawn(Command::new(link), config));
    (lab, folder)
}

/// A shell writes it: a child of another test could hold a file of ours open, and so keep it from
/// being run.
fn install_script(folder: &TempDir, script: &str) {
    let path = folder.path().join("mayday");
    let _ = fs::remove_file(&path);
    let mut write = Command::new("sh");
    write.args(["-c", r#"printf '#!/bin/sh\n%s\n' "$1" >"$0""#]);
    outcome(write.arg(&path).arg(script)).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn a_bad_binary_or_file_leaves_the_old_one_serving() {
    let (lab, folder) = replaceable();
    let handsets = [lab.registered(), lab.registered()];
    let call = connect(&handsets[0], &lab.scscf, handsets[0].invite(CALLEE));
    let refused = |words| assert_has(&lab.try_ctl(&["upgrade"]).unwrap_err(), &[words]);

    configure(&lab, &lab.config.replace("workers =", "wrokers ="));
    refused("did you mean `workers`");
    let taken = lab.ecscf[2].address.to_string();
    configure(&lab, &lab.config.replace(&lab.access.to_string(), &taken));
    refused("listens there");
    configure(&lab, &lab.config);
    install_script(&folder, "true");
    refused("no Mayday that can take over");

    // This one passes the check, and is gone when it is to be run.
    install_script(&folder, r#"rm "$0"; echo can take over"#);
    let outcome = upgrade_under_traffic(&lab, &handsets);
    assert_has(&outcome, &["upgrade failed", "cannot run"]);
    call.hang_up();
}

#[test]
fn a_signal_that_comes_in_between_reaches_the_new_binary() {
    let (lab, folder) = replaceable();
    let binary = mayday().get_program().display().to_string();
    // The first is sent during the check, and the second before the new binary has any handler.
    let signals = r#"if [ "$1" = check ]; then kill -HUP $PPID; else kill -USR1 $$; fi"#;
    install_script(&folder, &format!(r#"{signals}; exec '{binary}' "$@""#));
    upgrade(&lab);
    eventually("both signals", || {
        let log = lab.proxy.process.log();
        let (_, later) = log.split_once("upgraded ")?;
        (later.contains("reloaded") && later.contains("tables ")).then_some(())
    });
}
