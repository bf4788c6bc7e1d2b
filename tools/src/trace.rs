//! What a network function tells of its work, and how that is printed.

use std::io::Write;
use std::sync::Arc;

use crate::net::Hop;
use crate::sip::Sip;

pub(crate) enum Event<'a> {
    Sent(&'a Sip, Hop),
    Received(&'a Sip, Hop),
    Note(&'a str),
}

pub(crate) type Trace = Arc<dyn Fn(Event) + Send + Sync>;

/// Prints the notes, and with `messages` a line for each message. Never a header field, since a
/// challenge holds keys.
pub(crate) fn printer(messages: bool) -> Trace {
    Arc::new(move |event| {
        let (way, message, hop) = match event {
            Event::Note(note) => return print(note),
            Event::Sent(message, hop) => ("to  ", message, hop),
            Event::Received(message, hop) => ("from", message, hop),
        };
        if messages {
            let (summary, uri) = (message.summary(), message.request_uri());
            print(format!("  {way} {}: {summary} {uri}", hop.remote).trim_end());
        }
    })
}

/// Prints one line. A reader that has left does not end a function.
pub(crate) fn print(line: &str) {
    let _ = writeln!(std::io::stdout(), "{}", printable(line));
}

/// Text from the network must not steer the terminal, or forge a line.
pub(crate) fn printable(text: &str) -> String {
    let mut out = String::new();
    for c in text.chars() {
        match c {
            ' '..='~' => out.push(c),
            _ => out.extend(c.escape_default()),
        }
    }
    out
}
