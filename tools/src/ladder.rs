//! The messages that pass, drawn as a ladder diagram.

use std::collections::VecDeque;
use std::time::Instant;

use crate::net::{Hop, Transport};
use crate::sip::Sip;

const WIDTH: usize = 100;
/// The column of the first lifeline; times stand to its left.
const MARGIN: usize = 11;
/// Leaves room for the name over the last lifeline.
const SPAN: usize = WIDTH - MARGIN - 5;
const MAX_GAP: usize = 42;
/// How many arrows back a retransmission is recognised.
const MEMORY: usize = 64;

#[derive(Clone)]
pub(crate) struct Arrow {
    pub(crate) at: Instant,
    pub(crate) from: &'static str,
    pub(crate) to: &'static str,
    pub(crate) message: Sip,
    pub(crate) hop: Hop,
    pub(crate) notes: Vec<String>,
}

/// Draws a ladder, a row at a time.
pub(crate) struct Pen {
    /// A party that a call passes twice may be named twice.
    parties: Vec<&'static str>,
    gap: usize,
    start: Option<Instant>,
    recent: VecDeque<Arrow>,
    /// The column where the last arrow's notes start.
    left: usize,
}

impl Pen {
    /// For two parties or more.
    pub(crate) fn new(parties: &[&'static str]) -> Self {
        Self {
            parties: parties.to_vec(),
            gap: MAX_GAP.min(SPAN / (parties.len() - 1)),
            start: None,
            recent: VecDeque::new(),
            left: MARGIN,
        }
    }

    pub(crate) fn head(&self) -> Vec<String> {
        let mut names = Row::blank();
        for (index, party) in self.parties.iter().enumerate() {
            names.put(self.column(index) - party.len() / 2, party);
        }
        vec![names.line(), self.lifelines().line()]
    }

    /// Nothing, if an end of it has no lifeline.
    pub(crate) fn arrow(&mut self, arrow: &Arrow) -> Vec<String> {
        let Some((from, to)) = arrow.ends(&self.parties) else {
            return Vec::new();
        };
        let (left, right) = (self.column(from.min(to)), self.column(from.max(to)));
        let is_repeat = self.recent.iter().any(|earlier| arrow.repeats(earlier));
        self.recent.truncate(MEMORY);
        self.recent.push_front(arrow.clone());
        let mut row = self.lifelines();
        let elapsed = arrow.at - *self.start.get_or_insert(arrow.at);
        row.put(0, &format!("{:>5} ms", elapsed.as_millis()));
        // Double lines stand for ESP.
        let stroke = if arrow.hop.transport == Transport::Esp {
            "="
        } else {
            "-"
        };
        row.put(left + 1, &stroke.repeat(right - left - 1));
        let (head, tip, start) = match from < to {
            true => (right - 1, ">", left + 2),
            false => (left + 1, "<", left + 3),
        };
        let label = format!(" {} ", arrow.label(is_repeat));
        row.put(
            start,
            &String::from_iter(label.chars().take(right - left - 4)),
        );
        row.put(head, tip);
        self.left = left;
        let notes = arrow.notes.iter().flat_map(|note| self.note(note));
        std::iter::once(row.line()).chain(notes).collect()
    }

    /// A remark under the last arrow.
    pub(crate) fn note(&self, note: &str) -> Vec<String> {
        let lines = wrap(note.trim(), WIDTH - self.left - 4).into_iter();
        let rows = lines.enumerate().map(|(index, line)| {
            let mut row = self.lifelines();
            let bullet = if index == 0 { '*' } else { ' ' };
            row.put(self.left + 2, &format!("{bullet} {line} "));
            row.line()
        });
        rows.collect()
    }

    fn column(&self, index: usize) -> usize {
        MARGIN + index * self.gap
    }

    fn lifelines(&self) -> Row {
        let mut row = Row::blank();
        (0..self.parties.len()).for_each(|index| row.put(self.column(index), "|"));
        row
    }
}

impl Arrow {
    pub(crate) fn new(from: &'static str, to: &'static str, message: &Sip, hop: Hop) -> Self {
        Self {
            at: Instant::now(),
            from,
            to,
            message: message.clone(),
            hop,
            notes: Vec::new(),
        }
    }

    pub(crate) fn repeats(&self, earlier: &Self) -> bool {
        earlier.to == self.to && earlier.message == self.message
    }

    /// Among lifelines of the same name, the nearest pair on which a request runs to the right,
    /// or a response to the left.
    fn ends(&self, parties: &[&str]) -> Option<(usize, usize)> {
        let named = |name| (0..parties.len()).filter(move |&index| parties[index] == name);
        let is_request = self.message.status().is_none();
        named(self.from)
            .flat_map(|from| named(self.to).map(move |to| (from, to)))
            .min_by_key(|&(from, to)| (from.abs_diff(to), (from < to) != is_request))
    }

    fn label(&self, is_repeat: bool) -> String {
        let (summary, uri) = (self.message.summary(), self.message.request_uri());
        match uri.split(';').next().unwrap_or_default() {
            _ if is_repeat => format!("{summary} (again)"),
            _ if uri.is_empty() || summary == "ACK" => summary,
            _ if self.message.is_emergency_registration() => format!("{summary} sos"),
            // Other URIs are too long for an arrow.
            uri if uri.starts_with("urn:") || uri.len() <= "tel:12345".len() => {
                format!("{summary} {uri}")
            }
            _ => summary,
        }
    }
}

#[derive(Clone)]
struct Row([char; WIDTH]);

impl Row {
    fn blank() -> Self {
        Self([' '; WIDTH])
    }

    /// Text from the network must not steer the terminal.
    fn put(&mut self, column: usize, text: &str) {
        for (cell, c) in self.0.iter_mut().skip(column).zip(text.chars()) {
            *cell = if c == ' ' || c.is_ascii_graphic() {
                c
            } else {
                '?'
            };
        }
    }

    fn line(&self) -> String {
        String::from_iter(self.0).trim_end().to_owned()
    }
}

/// Breaks at spaces. A word longer than a line loses its middle.
fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        let word = abridge(word, width);
        match lines.last_mut() {
            Some(line) if line.len() + 1 + word.len() <= width => *line += &format!(" {word}"),
            _ => lines.push(word),
        }
    }
    lines
}

fn abridge(text: &str, width: usize) -> String {
    if text.len() <= width {
        return text.to_owned();
    }
    let head = text.floor_char_boundary(width / 3);
    let tail = text.ceil_char_boundary(text.len() - (width - head - "...".len()));
    format!("{}...{}", &text[..head], &text[tail..])
}
