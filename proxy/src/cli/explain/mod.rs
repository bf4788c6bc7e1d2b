//! `mayday explain`: what the proxy would do with a request.

mod capture;
mod diff;
mod packets;
mod pasted;
mod rehearsal;
mod report;
mod streams;

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::path::Path;

use clap::{Args, ValueEnum};
use mayday_sip::{HeaderName, Message};
use memchr::memmem;

use super::Result;
use crate::Config;
use crate::flow::{BRANCH_PREFIX, Side, Transport};

const MAX_INPUT_BYTES: u64 = 512 << 20;

/// Of one input.
const MAX_REQUESTS: usize = 200;

#[derive(Args)]
pub(super) struct Question {
    /// A file with a SIP message, a pcap or pcapng file, a URI or number, or - for standard input
    #[arg(value_name = "INPUT")]
    input: std::ffi::OsString,
    /// Who sends it [default: registered, but as a capture shows for the core]
    #[arg(long, value_enum)]
    sender: Option<Sender>,
    /// The home domain of a registered sender [default: that of From if it is a roaming partner's, or else node.domain]
    #[arg(long, value_name = "DOMAIN")]
    home: Option<String>,
    /// Explain only the requests that contain this text, such as a Call-ID or a number
    #[arg(long, value_name = "TEXT")]
    only: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Sender {
    /// A handset with a normal registration
    #[value(alias = "normal")]
    Registered,
    /// A handset with an emergency registration
    Sos,
    /// A handset with no registration
    Unregistered,
    /// A trusted node of the core, with a request for a registered handset
    Core,
}

/// A message of the input.
struct Sample {
    bytes: Vec<u8>,
    captured: Option<Captured>,
}

#[derive(Clone, Copy)]
struct Captured {
    /// The packet that it starts in, counted from 1.
    packet: usize,
    from: SocketAddr,
    to: SocketAddr,
    transport: Transport,
}

pub(super) fn run(path: &Path, question: &Question) -> Result {
    let config = &super::load(path)?;
    let mut notes = Vec::new();
    let samples = read(config, Path::new(&question.input), &mut notes);
    let result = samples.and_then(|samples| explain_all(config, question, &samples, &mut notes));
    for note in notes {
        writeln!(io::stderr(), "note: {}", report::printable(note.as_bytes()))?;
    }
    match result {
        // As under `head`.
        Err(error)
            if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) =>
        {
            Ok(())
        }
        result => result.map_err(|error| report::printable(error.to_string().as_bytes()).into()),
    }
}

fn read(config: &Config, input: &Path, notes: &mut Vec<String>) -> Result<Vec<Sample>> {
    let (name, mut bytes) = (input.display().to_string(), Vec::new());
    let result = match name.as_str() {
        "-" => io::stdin()
            .take(MAX_INPUT_BYTES + 1)
            .read_to_end(&mut bytes),
        _ if !input.exists()
            && let Some(sample) = pasted::dialled(config, &name) =>
        {
            return Ok(vec![sample]);
        }
        _ => File::open(input)
            .and_then(|file| file.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes)),
    };
    result.map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => format!("{name} is no file, URI or number"),
        _ => format!("cannot read {name}: {error}"),
    })?;
    let samples = if bytes.len() as u64 > MAX_INPUT_BYTES {
        Err(format!(
            "larger than {} MiB; cut it down with `tshark -Y sip -w`",
            MAX_INPUT_BYTES >> 20
        ))
    } else if let Some(frames) = capture::frames(&bytes, notes) {
        frames.and_then(|frames| packets::messages(&frames, notes))
    } else {
        pasted::messages(config, &bytes, notes)
    };
    let name = if name == "-" { "standard input" } else { &name };
    Ok(samples.map_err(|problem| format!("{name}: {problem}"))?)
}

fn explain_all(
    config: &Config,
    question: &Question,
    samples: &[Sample],
    notes: &mut Vec<String>,
) -> Result {
    let mut seen = HashSet::new();
    let only = question.only.as_deref().unwrap_or_default();
    let is_wanted = |sample: &&Sample| {
        !sample.bytes.starts_with(b"SIP/")
            && memmem::find(&sample.bytes, only.as_bytes()).is_some()
            && !(sample.captured.is_some() && is_forwarded_copy(sample))
    };
    let requests: Vec<_> = (samples.iter().filter(is_wanted))
        .filter(|sample| seen.insert(&sample.bytes))
        .collect();
    let others = samples.len() - requests.len();
    let what = "responses, retransmissions, what Mayday itself sent, and what --only leaves out";
    if requests.is_empty() {
        return Err(format!("there is no request to explain; {others} passed over: {what}").into());
    }
    for (index, sample) in requests.iter().take(MAX_REQUESTS).enumerate() {
        let to_core = |captured: Captured| {
            (config.listeners.iter())
                .any(|own| own.side == Side::Core && own.address == captured.to)
        };
        let sender = match sample.captured.is_some_and(to_core) {
            true => Sender::Core,
            false => question.sender.unwrap_or(Sender::Registered),
        };
        let text = report::explain(config, sample, sender, question.home.as_deref())?;
        write!(io::stdout(), "{}{text}", if index > 0 { "\n" } else { "" })?;
    }
    if others > 0 {
        notes.push(format!("{others} passed over: {what}"));
    }
    if requests.len() > MAX_REQUESTS {
        notes.push(format!(
            "those are the first {MAX_REQUESTS} of {} requests; choose with --only",
            requests.len()
        ));
    }
    Ok(())
}

fn is_forwarded_copy(sample: &Sample) -> bool {
    Message::parse_tolerant(&sample.bytes).is_ok_and(|(message, _)| {
        let top = message.values(HeaderName::Via).next();
        memmem::find(top.unwrap_or_default(), BRANCH_PREFIX).is_some()
    })
}

/// Whether `text` starts with a Request-Line or a Status-Line.
fn starts_message(text: &[u8]) -> bool {
    let line = text
        .split(|&byte| byte == b'\n')
        .next()
        .unwrap_or_default()
        .trim_ascii_end();
    let mut words = line.split(|&byte| byte == b' ');
    let is_method =
        (words.next()).is_some_and(|it| !it.is_empty() && it.iter().all(u8::is_ascii_alphabetic));
    let version = words.next_back().and_then(|word| word.get(..4));
    line.starts_with(b"SIP/2.0 ")
        || (is_method && version.is_some_and(|it| it.eq_ignore_ascii_case(b"SIP/")))
}
