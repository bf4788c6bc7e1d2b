//! Kills at random moments, while handsets register, refresh, leave and expire.
//!
//! `MAYDAY_KILLS` is their number, and `MAYDAY_SEED` chooses the moments and the load. What must
//! survive follows from the lag that the proxy reports just before each kill, so a slow machine
//! fails nothing. The last line says how often that was beyond the promised window.

use std::io::Write;
use std::thread::sleep;

use fastrand::Rng;

use super::*;

const WINDOW: Duration = Duration::from_millis(500);
const HANDSETS: u16 = 240;
/// These change flat out. Of the others, one changes in each [`PACE`].
const BUSY: usize = 16;
const PACE: Duration = Duration::from_millis(4);
/// A worker that is held up may count a lifetime from an earlier time than we do.
const SLACK: Duration = Duration::from_secs(1);

/// What one REGISTER made of a handset.
#[derive(Clone, Debug)]
struct Version {
    /// The default identity, which no other version has.
    identity: String,
    /// Zero if it de-registered.
    lifetime: Duration,
    sent: Instant,
    /// When the handset had the 200, or else the proxy was dead.
    done: Instant,
}

struct Subject {
    handset: Handset,
    /// The oldest comes first.
    versions: Vec<Version>,
}

impl Subject {
    /// Returns the REGISTER, whose 200 is on its way to the proxy.
    fn change(&mut self, lab: &Lab, seconds: u64) -> Sip {
        let (handset, registrar) = (&self.handset, &lab.registrars[0]);
        let (identity, sent) = (format!("sip:v{}@{HOME}", unique()), Instant::now());
        let register = registrar.expect(&handset.send(handset.register().set("Expires", seconds)));
        let contact = format!("<{}>;expires={seconds}", handset.contact());
        let ok = lab.registration_ok(handset, &register);
        registrar
            .send((ok.set("Contact", contact)).set("P-Associated-URI", format!("<{identity}>")));
        self.versions.push(Version {
            identity,
            lifetime: Duration::from_secs(seconds),
            sent,
            done: sent,
        });
        register
    }

    fn note_done(&mut self) {
        self.versions.last_mut().unwrap().done = Instant::now();
    }

    fn complete(&mut self, lab: &Lab, seconds: u64) {
        let register = self.change(lab, seconds);
        self.handset.expect_status(&register, 200);
        self.note_done();
    }

    /// The identity that the proxy asserts for it.
    fn probe(&self, lab: &Lab) -> Option<String> {
        let sent = self.handset.send(self.handset.message(CALLEE));
        lab.settle(&self.handset);
        let message = lab.scscf.try_receive(|it| it.call_id() == sent.call_id())?;
        lab.scscf.answer(&message, 200);
        self.handset.expect_status(&sent, 200);
        Some(message.uris("P-Asserted-Identity")[0].into())
    }

    /// It must be as the last durable version has it, or a later one.
    fn judge(&mut self, lab: &Lab, durable: Instant, killed: Instant, tally: &mut Tally) {
        let oldest = self.versions.iter().rposition(|it| it.done < durable);
        let possible = &self.versions[oldest.unwrap_or(0)..];
        let (found, now) = (self.probe(lab), Instant::now());
        let fitting = possible.iter().rfind(|it| match &found {
            Some(identity) => {
                *identity == it.identity && !it.lifetime.is_zero() && it.done + it.lifetime > killed
            }
            None => it.sent + it.lifetime < now + SLACK,
        });
        let Some(fitting) = fitting else {
            panic!("found {found:?}; durable {durable:?}, killed {killed:?}, {possible:#?}");
        };
        match (possible.len(), &found) {
            (1, Some(_)) => tally.survived += 1,
            (1, None) if fitting.lifetime.is_zero() => tally.left += 1,
            (1, None) => tally.expired += 1,
            _ => {}
        }
        if let Some(lost) = possible.iter().find(|it| it.sent > fitting.sent) {
            tally.oldest_loss = tally.oldest_loss.max(killed - lost.done);
        }
        self.versions = vec![fitting.clone()];
    }
}

#[derive(Default)]
struct Tally {
    changes: u32,
    // Handsets for which only one outcome was right.
    survived: u32,
    left: u32,
    expired: u32,
    oldest_loss: Duration,
    beyond_window: u32,
}

fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn what_is_older_than_the_lag_survives_and_nothing_comes_back() {
    let (kills, seed) = (variable("MAYDAY_KILLS", 3), variable("MAYDAY_SEED", 1));
    let (mut moments, mut random) = (Rng::with_seed(seed), Rng::with_seed(!seed));
    let (_folder, path) = state_file();
    let mut lab = lab_on(&path, "core.reg_event = false");
    let mut tally = Tally::default();
    let subject = |index: u16| {
        let address = (lab.network.ip(100 + (index % 120) as u8), 5060 + index);
        let mut subject = Subject {
            handset: lab.handset_at(address.into(), Transport::Udp),
            versions: Vec::new(),
        };
        lab.register(&subject.handset);
        subject.complete(&lab, if index.is_multiple_of(4) { 0 } else { 3600 });
        subject
    };
    let mut subjects: Vec<_> = (0..HANDSETS).map(subject).collect();
    await_durable(&lab);

    for _ in 0..kills {
        let mut next = Instant::now();
        let end = next + Duration::from_millis(moments.u64(..1500));
        while Instant::now() < end {
            let mut choice = 0..BUSY;
            if next < Instant::now() {
                (choice, next) = (BUSY..subjects.len(), next + PACE);
            }
            let seconds = [0, 0, 1, 2, 3600, 3600, 3600][random.usize(..7)];
            subjects[random.usize(choice)].complete(&lab, seconds);
            tally.changes += 1;
        }
        let durable = durable_until(&lab);
        let interrupted = &mut subjects[random.usize(..BUSY)];
        interrupted.change(&lab, 3600);
        let killed = Instant::now();
        lab.proxy.kill();
        interrupted.note_done();
        tally.beyond_window += u32::from(killed - durable > WINDOW);

        let config = with_workers(&lab.config, moments.usize(1..=4));
        if moments.u8(..4) == 0 {
            // Another kill, while it starts.
            let _early = Proxy::spawn(mayday(), &config);
            sleep(Duration::from_millis(moments.u64(..60)));
        }
        lab.proxy.start_again(&config);
        lab.await_metric("state_restoring", 0);
        assert_eq!(lab.metric("state_set_aside_total"), 0.0);
        for subject in &mut subjects {
            subject.judge(&lab, durable, killed, &mut tally);
        }
    }
    assert!(tally.survived > 0 && tally.left > 0);
    // Past the capture, which holds every message.
    writeln!(
        std::io::stderr(),
        "{kills} kills amid {} changes: {} registrations survived, {} stayed de-registered and {} \
         expired; the oldest change lost was {:.0?} old; the lag was beyond {WINDOW:?} at {} kills",
        tally.changes,
        tally.survived,
        tally.left,
        tally.expired,
        tally.oldest_loss,
        tally.beyond_window,
    )
    .unwrap();
}
