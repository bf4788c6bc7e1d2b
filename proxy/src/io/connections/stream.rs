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
    /// After [`Item::Unframed`], the next bytes are taken to start a message.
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
            // A copy, so that a short rest does not keep a long buffer.
            self.partial = self.partial[used..].into();
            self.since = now;
        }
    }

    /// Gives up waiting for the rest of a message, if `is_enough` says so of what has come.
    pub(super) fn cut_short(&mut self, is_enough: impl FnOnce(&[u8]) -> bool) -> Option<BytesMut> {
        is_enough(&self.partial).then(|| std::mem::take(self).partial)
    }

    /// When the unfinished message began, if there is one.
    pub(super) fn unfinished_since(&self) -> Option<Time> {
        (!self.partial.is_empty()).then_some(self.since)
    }

    /// The same, with the memory that it takes.
    pub(super) fn held(&self) -> Option<(Time, usize)> {
        Some((self.unfinished_since()?, self.partial.capacity()))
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
                *framer = Framer::default();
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

#[cfg(test)]
mod tests {
    use super::*;

    const MESSAGE: &[u8] = b"MESSAGE sip:a SIP/2.0\r\nContent-Length: 4\r\n\r\n\r\n\r\n";

    #[test]
    fn any_cut_of_a_stream_gives_the_same_items_and_leaves_no_buffer() {
        let stream = [MESSAGE, b"\r\n\r\n", MESSAGE, MESSAGE].concat();
        for size in 1..=stream.len() {
            let mut input = Input::default();
            let mut expected = [
                Item::Message(MESSAGE),
                Item::Ping,
                Item::Message(MESSAGE),
                Item::Message(MESSAGE),
            ]
            .into_iter();
            for chunk in stream.chunks(size) {
                input.feed(Time::default(), chunk, |item| {
                    assert_eq!(Some(item), expected.next())
                });
            }
            assert_eq!(expected.next(), None);
            assert_eq!(input.partial.capacity(), 0);
        }
    }

    #[test]
    fn trickling_does_not_renew_a_messages_time() {
        let at = Time::from_nanos;
        let mut input = Input::default();
        input.feed(at(1), &MESSAGE[..5], |_| {});
        input.feed(at(2), &MESSAGE[5..9], |_| {});
        assert_eq!(input.unfinished_since(), Some(at(1)));
        input.feed(at(3), &[&MESSAGE[9..], &MESSAGE[..5]].concat(), |_| {});
        assert_eq!(input.unfinished_since(), Some(at(3)));
        input.feed(at(4), &[&MESSAGE[5..], b"\r\n"].concat(), |_| {});
        assert_eq!(input.unfinished_since(), None);
    }

    #[test]
    fn a_message_written_in_part_is_kept_whole() {
        let envelope = |port| Envelope {
            port,
            listening_port: 5060,
            emergency: false,
        };
        let mut output = Output::default();
        output.push(b"first", Some(envelope(1)));
        output.push(b"second", Some(envelope(2)));
        output.push(b"\r\n", None);
        output.push(b"third", Some(envelope(3)));
        output.advance(8);
        output.release();
        assert_eq!(output.unwritten(), b"ond\r\nthird");
        let kept: Vec<_> = output.messages().collect();
        assert_eq!(
            kept,
            [(envelope(2), &b"second"[..]), (envelope(3), b"third")]
        );
        output.advance(10);
        output.release();
        assert_eq!((output.len(), output.messages().count()), (0, 0));
    }
}
