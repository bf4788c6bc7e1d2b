//! The word that the kernel returns with each event, to say what it is about.

use super::Lane;
use super::connections::ConnectionId;

/// An index is a position among the worker's sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token {
    Bell,
    Receive(u16),
    Accept(u16),
    Tunnel,
    /// An XDP socket, by its position among the worker's.
    Frames(u16),
    /// The poller of a lane.
    Streams(Lane),
    /// A datagram, by its position among those of a turn.
    Send {
        turn: u16,
        position: u32,
    },
    Read(ConnectionId),
    Write(ConnectionId),
    Writable(ConnectionId),
}

impl Token {
    pub(super) fn to_bits(self) -> u64 {
        let (kind, value) = match self {
            Self::Bell => (0, 0),
            Self::Tunnel => (0, 1),
            Self::Frames(index) => (0, 2 + u64::from(index)),
            Self::Receive(index) => (1, index.into()),
            Self::Accept(index) => (2, index.into()),
            Self::Send { turn, position } => (3, u64::from(turn) << 32 | u64::from(position)),
            Self::Read(id) => (4, id.to_bits()),
            Self::Write(id) => (5, id.to_bits()),
            Self::Writable(id) => (6, id.to_bits()),
            Self::Streams(lane) => (7, lane as u64),
        };
        kind << ConnectionId::BITS | value
    }

    pub(super) fn from_bits(bits: u64) -> Self {
        match bits >> ConnectionId::BITS {
            1 => Self::Receive(bits as u16),
            2 => Self::Accept(bits as u16),
            3 => Self::Send {
                turn: (bits >> 32) as u16,
                position: bits as u32,
            },
            4 => Self::Read(ConnectionId::from_bits(bits)),
            5 => Self::Write(ConnectionId::from_bits(bits)),
            6 => Self::Writable(ConnectionId::from_bits(bits)),
            7 => Self::Streams(Lane::ALL[usize::from(bits as u8)]),
            _ if bits == 1 => Self::Tunnel,
            _ if bits > 1 => Self::Frames((bits - 2) as u16),
            _ => Self::Bell,
        }
    }
}
