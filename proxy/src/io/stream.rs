//! The bytes of a connection that are on their way in or out.

use std::collections::VecDeque;

use bytes::{Buf, BytesMut};
use mayday_sip::{Frame, Framer};

use crate::time::Time;

/// What [`Input::feed`] finds in a stream.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Item<'a> {
    Message(&'a [u8]),
    /// A keep-alive that wants a CRLF in return (RFC 5626 4.4.1).
    Ping,
    /// The bytes at which framing failed. Nothing after them can be trusted to start a message.
    Unframed(&'a [u8]),
}

/// Cuts a stream into messages. It holds memory only while a message is unfinished.
#[derive(Default)]
pub(super) struct Input {
    framer: Framer,
    partial: BytesMut,
    /// When the first byte of `partial` came.
    since: Time,
}

impl Input {
    /// Must not be called again after [`Item::Unframed`].
    pub(super) fn feed(&mut self, now: Time, bytes: &[u8], deliver: impl FnMut(Item)) {
        if self.partial.is_empty() {
            self.since = now;
            let used = frame(&mut self.framer, bytes, deliver);
            self.partial.extend_from_slice(&bytes[used..]);
            return;
        }
        self.partial.extend_from_slice(bytes);
        let used = frame(&mut self.framer, &self.partial, deliver);
        if used == self.partial.len() {
            self.partial = BytesMut::new();
        } else if used > 0 {
            self.partial.advance(used);
            self.since = now;
        }
    }

    /// When the unfinished message began, if there is one.
    pub(super) fn unfinished_since(&self) -> Option<Time> {
        (!self.partial.is_empty()).then_some(self.since)
    }
}

/// Returns how many bytes are done with.
fn frame(framer: &mut Framer, bytes: &[u8], mut deliver: impl FnMut(Item)) -> usize {
    let mut unread = bytes;
    while !unread.is_empty() {
        let length = match framer.next(unread) {
            Ok(Frame::Incomplete) => break,
            Ok(Frame::Padding(length)) => length,
            Ok(Frame::Ping(length)) => {
                deliver(Item::Ping);
                length
            }
            Ok(Frame::Message(length)) => {
                deliver(Item::Message(&unread[..length]));
                length
            }
            Err(_) => {
                deliver(Item::Unframed(unread));
                unread.len()
            }
        };
        unread = &unread[length..];
    }
    bytes.len() - unread.len()
}

/// What it takes to send a queued message elsewhere, or to report it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Envelope {
    /// The port of the flow that the core named, which need not be the connection's.
    pub(super) port: u16,
    pub(super) listening_port: u16,
    pub(super) emergency: bool,
}

/// Messages for one connection, back to back so that one write takes them all.
#[derive(Default)]
pub(super) struct Output {
    bytes: BytesMut,
    /// The length of each message in `bytes`. Answers to keep-alives have no envelope.
    messages: VecDeque<(u32, Option<Envelope>)>,
    /// How much of `bytes` the kernel has taken.
    written: usize,
}

impl Output {
    pub(super) fn push(&mut self, bytes: &[u8], envelope: Option<Envelope>) {
        self.bytes.extend_from_slice(bytes);
        self.messages.push_back((bytes.len() as u32, envelope));
    }

    pub(super) fn unwritten(&self) -> &[u8] {
        &self.bytes[self.written..]
    }

    pub(super) fn advance(&mut self, written: usize) {
        self.written += written;
    }

    /// Forgets the messages that are written in full.
    pub(super) fn release(&mut self) {
        let mut released = 0;
        while let Some((length, _)) = self
            .messages
            .pop_front_if(|(length, _)| released + *length as usize <= self.written)
        {
            released += length as usize;
        }
        self.written -= released;
        if self.messages.is_empty() {
            // Unlike `advance`, this keeps the whole buffer ready for use.
            self.bytes.clear();
        } else {
            self.bytes.advance(released);
        }
    }

    /// The messages that are not released, each whole.
    pub(super) fn messages(&self) -> impl Iterator<Item = (Envelope, &[u8])> {
        let mut rest = &self.bytes[..];
        self.messages.iter().filter_map(move |&(length, envelope)| {
            let message;
            (message, rest) = rest.split_at(length as usize);
            Some((envelope?, message))
        })
    }

    /// Bytes held.
    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Whether an emptied buffer has more than `size` bytes of memory.
    pub(super) fn is_larger_than(&mut self, size: usize) -> bool {
        self.bytes.try_reclaim(size + 1)
    }
}
