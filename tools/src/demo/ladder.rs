//! The messages that passed, drawn as a ladder diagram.

use std::time::Instant;

use crate::Result;
use crate::sip::Sip;

const WIDTH: usize = 100;
/// The column of the first lifeline; times stand to its left.
const MARGIN: usize = 11;
/// Leaves room for the name over the last lifeline.
const SPAN: usize = WIDTH - MARGIN - 5;
const MAX_GAP: usize = 28;

#[derive(Default)]
pub(super) struct Ladder {
    pub(super) arrows: Vec<Arrow>,
}

pub(super) struct Arrow {
    pub(super) at: Instant,
    pub(super) from: &'static str,
    pub(super) to: &'static str,
    pub(super) message: Sip,
    pub(super) notes: Vec<String>,
}

impl Ladder {
    /// The first message from one party to another whose summary starts with `start`.
    pub(super) fn find(&mut self, from: &str, start: &str, to: &str) -> Result<&mut Arrow> {
        self.arrows
            .iter_mut()
            .find(|arrow| {
                (arrow.from, arrow.to) == (from, to) && arrow.message.summary().starts_with(start)
            })
            .ok_or_else(|| format!("no {start} went from {from} to {to}").into())
    }

    /// A party that a call passes twice may be named twice. One that is left out is added.
    pub(super) fn draw(&self, parties: &[&'static str]) -> String {
        let mut parties = parties.to_vec();
        for party in self.arrows.iter().flat_map(|arrow| [arrow.from, arrow.to]) {
            if !parties.contains(&party) {
                parties.push(party);
            }
        }
        let gap = MAX_GAP.min(SPAN / (parties.len() - 1));
        let column = |index| MARGIN + index * gap;
        let (mut names, mut lifelines) = (Row::blank(), Row::blank());
        for (index, party) in parties.iter().enumerate() {
            names.put(column(index) - party.len() / 2, party);
            lifelines.put(column(index), "|");
        }
        let mut rows = vec![names, lifelines.clone()];
        for (index, arrow) in self.arrows.iter().enumerate() {
            let (from, to) = arrow.ends(&parties);
            let (left, right) = (column(from.min(to)), column(from.max(to)));
            let is_repeat = self.arrows[..index]
                .iter()
                .any(|earlier| earlier.to == arrow.to && earlier.message == arrow.message);
            let label = format!(" {} ", arrow.label(is_repeat));
            let mut row = lifelines.clone();
            let elapsed = arrow.at - self.arrows[0].at;
            row.put(0, &format!("{:>5} ms", elapsed.as_millis()));
            row.put(left + 1, &"-".repeat(right - left - 1));
            let (head, tip, start) = if from < to {
                (right - 1, ">", left + 2)
            } else {
                (left + 1, "<", left + 3)
            };
            row.put(
                start,
                &label.chars().take(right - left - 4).collect::<String>(),
            );
            row.put(head, tip);
            rows.push(row);
            for note in &arrow.notes {
                for (index, line) in wrap(note, WIDTH - left - 4).iter().enumerate() {
                    let mut row = lifelines.clone();
                    let bullet = if index == 0 { '*' } else { ' ' };
                    row.put(left + 2, &format!("{bullet} {line} "));
                    rows.push(row);
                }
            }
        }
        rows.iter().map(Row::line).collect()
    }
}

impl Arrow {
    /// Among lifelines of the same name, the nearest pair on which a request runs to the right,
    /// or a response to the left.
    fn ends(&self, parties: &[&str]) -> (usize, usize) {
        let named = |name| (0..parties.len()).filter(move |&index| parties[index] == name);
        let is_request = self.message.status().is_none();
        named(self.from)
            .flat_map(|from| named(self.to).map(move |to| (from, to)))
            .min_by_key(|&(from, to)| (from.abs_diff(to), (from < to) != is_request))
            .expect("every party has a lifeline")
    }

    fn label(&self, is_repeat: bool) -> String {
        let summary = self.message.summary();
        match self.message.request_uri() {
            _ if is_repeat => format!("{summary} (again)"),
            // Other URIs are too long for an arrow.
            Ok(uri) if uri.starts_with("urn:") || uri.len() <= "tel:12345".len() => {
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
        format!("{}\n", String::from_iter(self.0).trim_end())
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
