//! SIP messages from TCP segments, which may be repeated, out of order or missing.

use std::collections::HashMap;
use std::net::SocketAddr;

use mayday_sip::{Frame, Framer};

use super::{Captured, Sample, starts_message};

#[derive(Default)]
pub(super) struct Streams {
    open: HashMap<(SocketAddr, SocketAddr), Stream>,
    /// Those whose ports a later connection has taken.
    ended: Vec<Stream>,
}

struct Stream {
    /// The sequence number that offsets count from.
    base: u32,
    segments: Vec<(i32, Captured, Vec<u8>)>,
}

impl Streams {
    pub(super) fn add(&mut self, captured: Captured, sequence: u32, is_syn: bool, payload: &[u8]) {
        let (ends, base) = (
            (captured.from, captured.to),
            sequence.wrapping_add(is_syn.into()),
        );
        if is_syn && self.open.get(&ends).is_some_and(|known| known.base != base) {
            self.ended.extend(self.open.remove(&ends));
        }
        let stream = self.open.entry(ends).or_insert(Stream {
            base,
            segments: Vec::new(),
        });
        if !payload.is_empty() {
            let offset = base.wrapping_sub(stream.base) as i32;
            stream.segments.push((offset, captured, payload.into()));
        }
    }

    /// Returns how many messages are unfinished.
    pub(super) fn finish(self, samples: &mut Vec<Sample>) -> usize {
        let mut unfinished = 0;
        for Stream { mut segments, .. } in self.open.into_values().chain(self.ended) {
            segments.sort_by_key(|(offset, ..)| *offset);
            let (mut run, mut starts, mut end) = (Vec::new(), Vec::new(), i64::MIN);
            for (offset, captured, payload) in segments {
                let offset = i64::from(offset);
                if offset > end {
                    unfinished += frame(&run, &starts, samples);
                    (run, starts, end) = (Vec::new(), Vec::new(), offset);
                }
                if let Some(new @ [_, ..]) = payload.get((end - offset) as usize..) {
                    starts.push((run.len(), captured));
                    run.extend(new);
                    end += new.len() as i64;
                }
            }
            unfinished += frame(&run, &starts, samples);
        }
        unfinished
    }
}

/// `run` has no gap, but may start within a message. `starts` are its segments.
fn frame(run: &[u8], starts: &[(usize, Captured)], samples: &mut Vec<Sample>) -> usize {
    let mut at = 0;
    while let Some(rest @ [_, ..]) = run.get(at..) {
        if !starts_message(rest) {
            at += memchr::memchr(b'\n', rest).map_or(rest.len(), |end| end + 1);
            continue;
        }
        let length = match Framer::default().next(rest) {
            Ok(Frame::Message(length)) => length,
            Ok(_) => return 1,
            // A faulty one is worth explaining.
            Err(_) => memchr::memmem::find(rest, b"\r\n\r\n").map_or(rest.len(), |end| end + 4),
        };
        let segment = starts.partition_point(|&(start, _)| start <= at) - 1;
        samples.push(Sample {
            bytes: rest[..length].into(),
            captured: Some(starts[segment].1),
        });
        at += length;
    }
    0
}
