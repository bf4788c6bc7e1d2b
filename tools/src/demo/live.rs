//! A lab that goes on making calls, so that there is something to watch.

use std::io::Write;
use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use super::lab::{ALICE, BOB, Lab, Setup, while_standing_by};
use crate::Result;
use crate::ue::{Bearer, Ue, Verdict};

/// Within each, normal calls swell and ebb, and the first E-CSCF fails for a third of the time.
const CYCLE: Duration = Duration::from_secs(30);

const BETWEEN_EMERGENCIES: Duration = Duration::from_millis(900);

pub(super) fn run(admin: SocketAddr, out: &mut impl Write) -> Result<()> {
    let lab = Lab::start(Setup {
        // The peak of the normal calls is beyond this rate.
        config: "limits.source_rate = 15\nemergency.probe_interval = '1s'",
        failover_after: "500ms",
        pcrf: true,
        admin: Some(admin),
        ..Setup::PLAIN
    })?;
    let [mut alice, mut bob] = [lab.handset(ALICE, &[])?, lab.handset(BOB, &[])?];
    let mut stranger = lab.handset(ALICE, &["--no-sim"])?;
    alice.register(Bearer::Normal)?;
    bob.register(Bearer::Normal)?;
    let number = lab
        .subscriber(BOB)?
        .msisdn
        .as_ref()
        .ok_or("Bob has no number")?;
    writeln!(
        out,
        "Mayday is running, with its status page at\n\n    http://{admin}/\n\n\
         Alice calls Bob more often than she may, a phone with no SIM calls 112, and an E-CSCF fails\n\
         now and then. Try `mayday ctl --admin {admin} ue {number}`. Ctrl-C ends it."
    )?;
    out.flush()?;

    let (start, bob_uri) = (Instant::now(), format!("tel:{number}"));
    loop {
        let cycle = Instant::now();
        let part = || cycle.elapsed().div_duration_f64(CYCLE);
        thread::scope(|scope| {
            scope.spawn(|| {
                while_standing_by(&mut bob, || {
                    while part() < 1.0 {
                        call(&mut alice, &bob_uri, Duration::ZERO);
                        let rate = 4.0 + 60.0 * (part() * std::f64::consts::PI).sin().powi(4);
                        thread::sleep(Duration::from_secs_f64(1.0 / rate));
                    }
                });
            });
            for (until, command) in [
                (0.4, Some("fail silent")),
                (0.7, Some("answer")),
                (1.0, None),
            ] {
                while part() < until {
                    call(&mut stranger, "112", BETWEEN_EMERGENCIES);
                    // Nobody draws these.
                    lab.recorder.lock().arrows.clear();
                }
                command.map(|it| lab.ecscfs[0].command(it)).transpose()?;
            }
            Result::Ok(())
        })?;
        // The operator may have drained the proxy, or ended a registration.
        for ue in [&mut alice, &mut bob] {
            if let Err(failure) = ue.register(Bearer::Normal) {
                writeln!(
                    out,
                    "After {:.0?}, a registration failed: {failure}",
                    start.elapsed()
                )?;
            }
        }
    }
}

/// A failure is part of the show, and the status page has it.
fn call(caller: &mut Ue, target: &str, length: Duration) {
    let verdict = caller.dial(target);
    thread::sleep(length);
    if let Verdict::Answered(_) = verdict {
        let _ = caller.hang_up();
    }
}
