//! What has passed the sockets of a lab.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use mayday_sip::Method;

use super::lab::MAYDAY;
use crate::Result;
use crate::ladder::{Arrow, Pen};
use crate::trace::{Event, Trace};

#[derive(Clone, Default)]
pub(crate) struct Recorder(Arc<Mutex<Record>>);

#[derive(Default)]
pub(crate) struct Record {
    pub(crate) arrows: Vec<Arrow>,
}

impl Recorder {
    pub(crate) fn lock(&self) -> MutexGuard<'_, Record> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For one party. Its neighbour is taken for the proxy, unless that is recorded too.
    pub(crate) fn trace(&self, party: &'static str) -> Trace {
        let recorder = self.clone();
        Arc::new(move |event| {
            let (from, to, message, hop) = match event {
                Event::Note(note) => return recorder.note(party, note),
                Event::Sent(message, hop) => (party, MAYDAY, message, hop),
                Event::Received(message, hop) => (MAYDAY, party, message, hop),
            };
            let arrows = &mut recorder.lock().arrows;
            let arrow = Arrow::new(from, to, message, hop);
            // Two of our parties speak directly only where the E-CSCF calls back.
            let is_its_sending = |sent: &&mut Arrow| {
                let ids = |it: &Arrow| {
                    (
                        it.message.summary(),
                        it.message.branch(),
                        it.message.method(),
                    )
                };
                to == party && sent.from != MAYDAY && sent.from != party && ids(sent) == ids(&arrow)
            };
            match arrows.iter_mut().rev().find(is_its_sending) {
                Some(sent) => sent.to = party,
                None => {
                    arrows.push(arrow);
                }
            }
        })
    }

    /// Puts a remark under the last arrow of `party`.
    pub(super) fn note(&self, party: &str, note: &str) {
        let is_its = |it: &&mut Arrow| [it.from, it.to].contains(&party) && is_drawn(it);
        if let Some(arrow) = self.lock().arrows.iter_mut().rfind(is_its) {
            arrow.notes.push(note.to_owned());
        }
    }
}

impl Record {
    /// The messages from one party to another whose summary starts with `start`, each once.
    pub(crate) fn all(&mut self, from: &str, start: &str, to: &str) -> Vec<&mut Arrow> {
        let mut found: Vec<&mut Arrow> = Vec::new();
        for arrow in &mut self.arrows {
            if (arrow.from, arrow.to) == (from, to)
                && arrow.message.summary().starts_with(start)
                && arrow.message.method() != Method::Options
                && !found.iter().any(|earlier| arrow.repeats(earlier))
            {
                found.push(arrow);
            }
        }
        found
    }

    /// The first of them.
    pub(crate) fn find(&mut self, from: &str, start: &str, to: &str) -> Result<&mut Arrow> {
        (self.all(from, start, to).into_iter().next())
            .ok_or_else(|| format!("no {start} went from {from} to {to}").into())
    }

    pub(crate) fn draw(&self, parties: &[&'static str]) -> String {
        let mut pen = Pen::new(parties);
        let mut rows = pen.head();
        for arrow in self.arrows.iter().filter(|arrow| is_drawn(arrow)) {
            rows.extend(pen.arrow(arrow));
        }
        rows.join("\n")
    }
}

/// Health probes and the reg event run beside the calls, and would clutter the picture.
fn is_drawn(arrow: &Arrow) -> bool {
    let method = arrow.message.method();
    !matches!(method, Method::Options | Method::Subscribe | Method::Notify)
}
