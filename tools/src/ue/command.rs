//! The `ue` command.

use std::process::ExitCode;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use super::{Bearer, Settings, Ue, Verdict};
use crate::Result;
use crate::ladder::{Arrow, Pen};
use crate::node::seconds;
use crate::subscriber::Source;
use crate::trace::{Event, Trace, print};

const WARNING: &str = "\
WARNING: against a live network, `call 112` is a REAL EMERGENCY CALL. Agree on it with the
emergency centre first, or call urn:service:test.sos, the test service of RFC 6881.

Exit codes: 0 answered or registered, 1 a fault here, 2 wrong usage, 3 the call was refused,
4 no answer, 5 sent to another domain by a 380, 6 the registration was refused.";

const UE: &str = "UE";
const PCSCF: &str = "P-CSCF";

#[derive(clap::Args)]
#[command(after_help = WARNING)]
pub(crate) struct Options {
    #[command(subcommand)]
    task: Option<Task>,
    /// The subscriber, by name or IMSI [default: the first]
    #[arg(long, global = true, value_name = "NAME")]
    user: Option<String>,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    settings: Settings,
}

#[derive(clap::Subcommand)]
enum Task {
    /// Make one call, print its ladder, and exit with the verdict
    #[command(after_help = WARNING)]
    Call {
        /// A number, or a sip:, tel: or urn: URI
        #[arg(value_parser = target)]
        target: String,
        /// Register normally first, even for an emergency call
        #[arg(long)]
        registered: bool,
        /// How long to stay in the call
        #[arg(long, value_name = "SECONDS", default_value = "0.2", value_parser = seconds)]
        talk: Duration,
        /// How long to wait for a callback afterwards
        #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = seconds)]
        wait: Duration,
    },
    /// Register and answer calls. With no command, this is what it does
    Register {
        /// Make an emergency registration, in place of a normal one
        #[arg(long)]
        emergency: bool,
        /// How long to stay [default: for as long as it is registered]
        #[arg(long, value_name = "SECONDS", value_parser = seconds)]
        wait: Option<Duration>,
    },
}

pub(crate) fn run(options: Options) -> Result<ExitCode> {
    let subscribers = options.source.load()?;
    let subscriber = (subscribers.iter())
        .find(|it| options.user.as_ref().is_none_or(|name| it.is(name)))
        .ok_or("there is no such subscriber")?;
    let pen = Pen::new(&[UE, PCSCF]);
    let head = pen.head();
    let mut ue = Ue::new(options.settings, subscriber, drawing(pen))?;
    head.iter().for_each(|line| print(line));
    let (verdict, code) = match options.task {
        Some(Task::Call {
            target,
            registered,
            talk,
            wait,
        }) => {
            let verdict = call(&mut ue, &target, registered, talk, wait);
            (verdict.to_string(), verdict.exit_code())
        }
        Some(Task::Register { emergency, wait }) => register(&mut ue, emergency, wait),
        None => register(&mut ue, false, None),
    };
    if let Err(failure) = ue.hang_up().and(ue.deregister()) {
        ue.note(format!("on leaving: {failure}"));
    }
    print("");
    print(&format!("Verdict: {verdict}"));
    Ok(code.into())
}

fn call(ue: &mut Ue, target: &str, registered: bool, talk: Duration, wait: Duration) -> Verdict {
    // An emergency call may well succeed without it.
    if registered && let Err(failure) = ue.register(Bearer::Normal) {
        ue.note(format!("the normal registration failed: {failure}"));
    }
    let verdict = ue.dial(target);
    if let Verdict::Answered(_) = verdict {
        ue.stand_by(talk, |ue| !ue.is_in_call());
        if let Err(failure) = ue.hang_up() {
            ue.note(format!("on hanging up: {failure}"));
        }
        ue.stand_by(wait, |ue| ue.calls_taken > 0 && !ue.is_in_call());
    }
    verdict
}

fn register(ue: &mut Ue, emergency: bool, wait: Option<Duration>) -> (String, u8) {
    let bearer = if emergency {
        Bearer::Emergency
    } else {
        Bearer::Normal
    };
    if let Err(failure) = ue.register(bearer) {
        let verdict = Verdict::NotRegistered(failure);
        return (verdict.to_string(), verdict.exit_code());
    }
    let wait = wait.unwrap_or(Duration::from_secs(u32::MAX.into()));
    match ue.stand_by(wait, |ue| {
        ue.registration(bearer).is_none() && !ue.is_in_call()
    }) {
        true => ("registered, until the registration ended".to_owned(), 0),
        false => ("registered".to_owned(), 0),
    }
}

/// Prints each row as it happens.
fn drawing(pen: Pen) -> Trace {
    let pen = Mutex::new(pen);
    Arc::new(move |event| {
        let mut pen = pen.lock().unwrap_or_else(PoisonError::into_inner);
        let rows = match event {
            Event::Sent(message, hop) => pen.arrow(&Arrow::new(UE, PCSCF, message, hop)),
            Event::Received(message, hop) => pen.arrow(&Arrow::new(PCSCF, UE, message, hop)),
            Event::Note(note) => pen.note(note),
        };
        rows.iter().for_each(|line| print(line));
    })
}

fn target(text: &str) -> std::result::Result<String, &'static str> {
    let is_number = text.chars().all(|c| c.is_ascii_digit() || "+*".contains(c));
    let is_uri = text.contains(':') && mayday_sip::Uri::parse(text.as_bytes()).is_ok();
    let fits = text
        .chars()
        .all(|c| c.is_ascii_graphic() && !"<>\"".contains(c));
    match !text.is_empty() && fits && (is_number || is_uri) {
        true => Ok(text.to_owned()),
        false => Err("expected a number or a URI"),
    }
}
