//! From frames to SIP messages, through the link layer, IP and its fragments, and UDP or TCP.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};

use super::capture::Frame;
use super::streams::Streams;
use super::{Captured, Sample, starts_message};
use crate::flow::Transport;

const TCP: u8 = 6;
const UDP: u8 = 17;
const ESP: u8 = 50;

/// What ties the fragments of a datagram together.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Datagram {
    from: IpAddr,
    to: IpAddr,
    protocol: u8,
    id: u32,
}

struct Fragment<'a> {
    of: Datagram,
    offset: usize,
    is_last: bool,
    /// `None` if the capture has only a part.
    bytes: Option<&'a [u8]>,
}

#[derive(Default)]
struct Reader {
    /// By offset, each with whether it is the last.
    fragments: HashMap<Datagram, BTreeMap<usize, (Vec<u8>, bool)>>,
    streams: Streams,
    samples: Vec<Sample>,
    /// What could not be read, and how often.
    obstacles: BTreeMap<String, usize>,
}

pub(super) fn messages(frames: &[Frame], notes: &mut Vec<String>) -> Result<Vec<Sample>, String> {
    let mut reader = Reader::default();
    for (number, frame) in (1..).zip(frames) {
        reader.frame(number, frame);
    }
    let Reader {
        fragments,
        streams,
        mut samples,
        obstacles,
    } = reader;
    let unfinished = streams.finish(&mut samples) + fragments.len();
    notes.extend((obstacles.iter()).map(|(what, count)| format!("{count} of the packets {what}")));
    if unfinished > 0 {
        notes.push(format!("{unfinished} of the messages lack fragments or segments; a filter by port drops fragments"));
    }
    samples.sort_by_key(|sample| sample.captured.map(|captured| captured.packet));
    match samples.is_empty() {
        true => Err(format!(
            "none of its {} packets has a whole SIP message in clear text",
            frames.len()
        )),
        false => Ok(samples),
    }
}

impl Reader {
    /// Gives `None`, to end the reading of a packet with.
    fn note<T>(&mut self, obstacle: &str) -> Option<T> {
        *self.obstacles.entry(obstacle.into()).or_default() += 1;
        None
    }

    fn frame(&mut self, number: usize, &Frame { link, bytes }: &Frame) -> Option<()> {
        // Where the EtherType is, and where what it names starts.
        let (kind, mut start) = match link {
            1 => (Some(12), 14),
            113 => (Some(14), 16),
            276 => (Some(0), 20),
            // BSD loopback.
            0 | 108 => (None, 4),
            12 | 14 | 101 | 228 | 229 => (None, 0),
            _ => return self.note(&format!("have link type {link}, which is not supported")),
        };
        if let Some(at) = kind {
            let mut kind = short(bytes, at)?;
            while matches!(kind, 0x8100 | 0x88A8 | 0x9100) {
                (kind, start) = (short(bytes, start + 2)?, start + 4);
            }
            matches!(kind, 0x0800 | 0x86DD).then_some(())?;
        }
        let packet = bytes.get(start..)?;
        let fragment = match packet.first()? >> 4 {
            4 => ipv4(packet),
            6 => ipv6(packet),
            _ => None,
        }?;
        let Some(bytes) = fragment.bytes else {
            return self.note("were captured only in part; capture with `-s 0`");
        };
        if fragment.offset == 0 && fragment.is_last {
            return self.transport(number, fragment.of, bytes);
        }
        let parts = self.fragments.entry(fragment.of).or_default();
        parts.insert(fragment.offset, (bytes.into(), fragment.is_last));
        parts
            .last_key_value()
            .filter(|(_, (_, is_last))| *is_last)?;
        let mut whole = Vec::new();
        for (&offset, (bytes, _)) in &*parts {
            whole.truncate(Some(offset).filter(|&offset| offset <= whole.len())?);
            whole.extend(bytes);
        }
        self.fragments.remove(&fragment.of);
        self.transport(number, fragment.of, &whole)
    }

    fn transport(&mut self, packet: usize, datagram: Datagram, bytes: &[u8]) -> Option<()> {
        const SECRET: &str = "are within ESP or TLS; a trace by Mayday has those in clear text";
        let captured = |transport| {
            Some(Captured {
                packet,
                from: SocketAddr::new(datagram.from, short(bytes, 0)?),
                to: SocketAddr::new(datagram.to, short(bytes, 2)?),
                transport,
            })
        };
        match datagram.protocol {
            ESP => self.note(SECRET)?,
            UDP => {
                let (captured, payload) = (
                    captured(Transport::Udp)?,
                    bytes.get(8..)?.trim_ascii_start(),
                );
                if starts_message(payload) {
                    self.samples.push(Sample {
                        bytes: payload.into(),
                        captured: Some(captured),
                    });
                } else if captured.to.port() == 4500 {
                    self.note::<()>(SECRET);
                } else if captured.to.port() == 2152 {
                    self.note::<()>("are within GTP-U; capture between the UPF and Mayday");
                }
            }
            TCP => {
                let payload = bytes.get(usize::from(bytes.get(12)? >> 4) * 4..)?;
                if let [0x16 | 0x17, 3, 1..=3, ..] = payload {
                    return self.note(SECRET);
                }
                let sequence = u32::from_be_bytes(array(bytes, 4)?);
                let is_syn = bytes.get(13)? & 2 != 0;
                self.streams
                    .add(captured(Transport::Tcp)?, sequence, is_syn, payload);
            }
            _ => {}
        }
        Some(())
    }
}

fn ipv4(packet: &[u8]) -> Option<Fragment<'_>> {
    let fragmentation = short(packet, 6)?;
    // 0 stands for a segment that the interface has yet to cut up.
    let end = Some(short(packet, 2)?.into()).filter(|&length| length > 0);
    Some(Fragment {
        of: Datagram {
            from: array::<4>(packet, 12)?.into(),
            to: array::<4>(packet, 16)?.into(),
            protocol: packet[9],
            id: short(packet, 4)?.into(),
        },
        offset: usize::from(fragmentation & 0x1FFF) * 8,
        is_last: fragmentation & 0x2000 == 0,
        bytes: packet.get(usize::from(packet[0] & 15) * 4..end.unwrap_or(packet.len())),
    })
}

fn ipv6(packet: &[u8]) -> Option<Fragment<'_>> {
    const FRAGMENT: u8 = 44;
    let (from, to) = (
        array::<16>(packet, 8)?.into(),
        array::<16>(packet, 24)?.into(),
    );
    let (mut protocol, mut start, mut id, mut fragmentation) = (packet[6], 40, 0, 0);
    // Hop-by-hop options, routing and destination options.
    while matches!(protocol, 0 | 43 | 60) {
        let [next, length] = array(packet, start)?;
        (protocol, start) = (next, start + 8 * (1 + usize::from(length)));
    }
    if protocol == FRAGMENT {
        fragmentation = short(packet, start + 2)?;
        id = u32::from_be_bytes(array(packet, start + 4)?);
        (protocol, start) = (packet[start], start + 8);
    }
    Some(Fragment {
        of: Datagram {
            from,
            to,
            protocol,
            id,
        },
        offset: (fragmentation & !7).into(),
        is_last: fragmentation & 1 == 0,
        bytes: packet.get(start..40 + usize::from(short(packet, 4)?)),
    })
}

fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

fn short(bytes: &[u8], at: usize) -> Option<u16> {
    array(bytes, at).map(u16::from_be_bytes)
}
