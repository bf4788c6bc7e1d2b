//! The bytes of a record: little-endian numbers, and texts after their length.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, SystemTime};

use crate::config::Config;
use crate::flow::{Destination, Endpoint, ListenerId, Protection, Side, Transport};
use crate::security::Key;
use crate::time::Time;

/// Relates the time of this process to the calendar, which the next one shares.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    pub(crate) now: Time,
    /// Milliseconds since 1970.
    pub(crate) calendar: u64,
}

impl Clock {
    /// `now` must be the present.
    pub(crate) fn at(now: Time) -> Self {
        let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            now,
            calendar: since.as_millis() as u64,
        }
    }

    pub(crate) fn date(self, time: Time) -> u64 {
        match time {
            Time::NEVER => u64::MAX,
            _ => (self.calendar + time.as_millis()).saturating_sub(self.now.as_millis()),
        }
    }

    /// What is past becomes the present.
    pub(crate) fn time(self, date: u64) -> Time {
        match date {
            u64::MAX => Time::NEVER,
            _ => self.now + Duration::from_millis(date.saturating_sub(self.calendar)),
        }
    }
}

/// A value whose bytes need no context.
pub(crate) trait Field: Sized {
    fn write(&self, out: &mut Vec<u8>);
    fn read(input: &mut Reader) -> Option<Self>;
}

/// Appends each [`Field`].
macro_rules! write_fields {
    ($out:expr, $($field:expr),+ $(,)?) => {{
        $($crate::state::codec::Field::write(&$field, $out);)+
    }};
}
pub(crate) use write_fields;

/// What is left to read. `None` from it means that the bytes are no record.
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn get<T: Field>(&mut self) -> Option<T> {
        T::read(self)
    }

    pub(crate) fn text(&mut self) -> Option<&'a [u8]> {
        let length = self.get::<u32>()?;
        self.0.split_off(..length as usize)
    }

    /// A count of one byte, and then the items.
    pub(crate) fn list<T, C: FromIterator<T>>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<C> {
        (0..self.get::<u8>()?).map(|_| item(self)).collect()
    }

    /// One of `all`, by its place.
    pub(crate) fn choice<T: Copy>(&mut self, all: &[T]) -> Option<T> {
        all.get(usize::from(self.get::<u8>()?)).copied()
    }
}

pub(crate) fn encode(value: &impl Field) -> Vec<u8> {
    let mut out = Vec::with_capacity(512);
    value.write(&mut out);
    out
}

/// `None` unless `bytes` are exactly one value.
pub(crate) fn decode<T: Field>(bytes: &[u8]) -> Option<T> {
    let mut input = Reader(bytes);
    input.get().filter(|_| input.0.is_empty())
}

pub(crate) fn write_text(out: &mut Vec<u8>, text: &[u8]) {
    write_fields!(out, text.len() as u32);
    out.extend_from_slice(text);
}

/// For [`Reader::choice`].
pub(crate) fn write_choice<T: PartialEq>(out: &mut Vec<u8>, all: &[T], value: T) {
    let place = all.iter().position(|known| *known == value);
    out.push(place.map_or(u8::MAX, |place| place as u8));
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Field for $type {
            fn write(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_le_bytes());
            }

            fn read(input: &mut Reader) -> Option<Self> {
                input.get().map(Self::from_le_bytes)
            }
        }
    )*};
}
numbers!(u8, u16, u32, u64);

impl<const N: usize> Field for [u8; N] {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        let (bytes, rest) = input.0.split_first_chunk()?;
        input.0 = rest;
        Some(*bytes)
    }
}

impl Field for bool {
    fn write(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn read(input: &mut Reader) -> Option<Self> {
        input.choice(&[false, true])
    }
}

impl Field for Box<[u8]> {
    fn write(&self, out: &mut Vec<u8>) {
        write_text(out, self);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        input.text().map(Self::from)
    }
}

impl<T: Field> Field for Option<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.is_some().write(out);
        self.iter().for_each(|value| value.write(out));
    }

    fn read(input: &mut Reader) -> Option<Self> {
        match input.get()? {
            true => input.get().map(Some),
            false => Some(None),
        }
    }
}

impl<T: Field> Field for Vec<T> {
    fn write(&self, out: &mut Vec<u8>) {
        (self.len() as u16).write(out);
        self.iter().for_each(|item| item.write(out));
    }

    fn read(input: &mut Reader) -> Option<Self> {
        (0..input.get::<u16>()?).map(|_| input.get()).collect()
    }
}

impl Field for Key {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        input.get().map(Self)
    }
}

impl Field for IpAddr {
    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::V4(ip) => write_fields!(out, 4u8, ip.octets()),
            Self::V6(ip) => write_fields!(out, 6u8, ip.octets()),
        }
    }

    fn read(input: &mut Reader) -> Option<Self> {
        match input.get::<u8>()? {
            4 => Some(Ipv4Addr::from_octets(input.get()?).into()),
            6 => Some(Ipv6Addr::from_octets(input.get()?).into()),
            _ => None,
        }
    }
}

const TRANSPORTS: [Transport; 3] = [Transport::Udp, Transport::Tcp, Transport::Tls];
const PROTECTIONS: [Protection; 3] = [Protection::None, Protection::Normal, Protection::Emergency];

impl Field for Endpoint {
    fn write(&self, out: &mut Vec<u8>) {
        write_fields!(out, self.ip, self.port);
        write_choice(out, &TRANSPORTS, self.transport);
        write_choice(out, &PROTECTIONS, self.protection);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        Some(Self {
            ip: input.get()?,
            port: input.get()?,
            transport: input.choice(&TRANSPORTS)?,
            protection: input.choice(&PROTECTIONS)?,
        })
    }
}

/// A [`Destination`] that names its listener by address, since the next process may number them
/// otherwise. No connection outlasts a process, so it has no holder.
#[derive(Clone, Copy)]
pub(crate) struct StoredFlow {
    pub(crate) remote: Endpoint,
    own: (IpAddr, u16),
    listening_port: u16,
    sa: u32,
}

impl StoredFlow {
    pub(crate) fn of(config: &Config, flow: Destination) -> Self {
        let own = config.listener(flow.listener).address;
        Self {
            remote: flow.remote,
            own: (own.ip(), own.port()),
            listening_port: flow.listening_port,
            sa: flow.sa,
        }
    }

    /// Over the same listener, or else another that can reach the peer.
    pub(crate) fn resolve(self, config: &Config, side: Side) -> Option<Destination> {
        let remote = self.remote;
        let kind = (side, remote.transport, remote.is_protected());
        let fitting = ((0..).map(ListenerId).zip(&config.listeners)).filter(|(_, own)| {
            (own.side, own.transport, own.protected) == kind
                && own.address.is_ipv4() == remote.ip.is_ipv4()
        });
        let best = fitting.min_by_key(|(_, own)| {
            let (ip, port) = self.own;
            (own.address.ip() != ip, own.address.port() != port)
        });
        match best {
            Some((listener, _)) => Some(Destination {
                remote,
                listener,
                holder: None,
                listening_port: self.listening_port,
                sa: self.sa,
            }),
            None if side == Side::Core => config.core_hop(remote.transport, remote.address()),
            None => None,
        }
    }
}

impl Field for StoredFlow {
    fn write(&self, out: &mut Vec<u8>) {
        let (ip, port) = self.own;
        write_fields!(out, self.remote, ip, port, self.listening_port, self.sa);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        Some(Self {
            remote: input.get()?,
            own: (input.get()?, input.get()?),
            listening_port: input.get()?,
            sa: input.get()?,
        })
    }
}
