//! Reading the kernel's tables of links, addresses, routes and neighbours: rtnetlink(7).

use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::io::address::field;
use crate::io::check;

const HEADER: usize = size_of::<libc::nlmsghdr>();

pub(super) fn open() -> io::Result<Socket> {
    let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, None)?;
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    Ok(socket)
}

/// Does not wait for an answer.
pub(super) fn request(socket: &Socket, kind: u16, flags: i32, body: &[u8]) -> io::Result<()> {
    let length = ((HEADER + body.len()) as u32).to_ne_bytes();
    let flags = ((libc::NLM_F_REQUEST | flags) as u16).to_ne_bytes();
    let message = [&length[..], &kind.to_ne_bytes(), &flags, &[0; 8], body].concat();
    socket.send(&message).map(drop)
}

/// Gives each entry of a table, in all families, as its fixed `N` bytes and its attributes.
pub(super) fn dump<const N: usize>(
    kind: u16,
    mut take: impl FnMut(&[u8; N], Attributes),
) -> io::Result<()> {
    let (mut socket, mut buffer) = (open()?, vec![0; 64 << 10]);
    request(&socket, kind, libc::NLM_F_DUMP, &[0; N])?;
    loop {
        let length = match socket.read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            length => length?,
        };
        for message in records(&buffer[..length], |it| Some(word(it, 0)? as usize)) {
            let body = message.get(HEADER..).unwrap_or_default();
            if let Some(libc::NLMSG_DONE | libc::NLMSG_ERROR) = half(message, 4).map(i32::from) {
                return match word(body, 0).unwrap_or(0).cast_signed() {
                    0.. => Ok(()),
                    error => Err(io::Error::from_raw_os_error(-error)),
                };
            }
            if let Some((fixed, attributes)) = body.split_first_chunk() {
                take(fixed, Attributes(attributes));
            }
        }
    }
}

/// Tells whether some of the tables have changed.
pub(super) struct Changes(Socket);

impl Changes {
    /// `groups` are `RTNLGRP` numbers.
    pub(super) fn of(groups: &[u32]) -> io::Result<Self> {
        let socket = open()?;
        socket.set_nonblocking(true)?;
        // SAFETY: it is integers.
        let mut address: libc::sockaddr_nl = unsafe { std::mem::zeroed() };
        address.nl_family = libc::AF_NETLINK as u16;
        address.nl_groups = groups.iter().map(|group| 1 << (group - 1)).sum();
        let size = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the pointer and size are those of `address`.
        check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size) })?;
        Ok(Self(socket))
    }

    /// Since the last call. An overflow of the socket counts too.
    pub(super) fn are_there(&self) -> bool {
        let is_end = |error: io::Error| error.kind() == io::ErrorKind::WouldBlock;
        let notices = (0..4_096).take_while(|_| !(&self.0).read(&mut [0]).is_err_and(is_end));
        notices.count() > 0
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Attributes<'a>(pub(super) &'a [u8]);

impl<'a> Attributes<'a> {
    pub(super) fn all(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        const TYPE: u16 = libc::NLA_TYPE_MASK as u16;
        short_records(self.0).filter_map(|it| Some((half(it, 2)? & TYPE, it.get(4..)?)))
    }

    pub(super) fn get(self, kind: u16) -> Option<&'a [u8]> {
        self.all().find(|it| it.0 == kind).map(|it| it.1)
    }

    pub(super) fn nested(self, kind: u16) -> Self {
        Self(self.get(kind).unwrap_or_default())
    }

    pub(super) fn word(self, kind: u16) -> Option<u32> {
        word(self.get(kind)?, 0)
    }

    pub(super) fn text(self, kind: u16) -> Option<&'a [u8]> {
        self.get(kind)?.split(|&byte| byte == 0).next()
    }

    pub(super) fn ip(self, kind: u16) -> Option<IpAddr> {
        match self.get(kind)? {
            &[a, b, c, d] => Some([a, b, c, d].into()),
            bytes => field::<16>(bytes, 0).map(IpAddr::from),
        }
    }
}

/// Those that start with their length in 16 bits.
pub(super) fn short_records(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    records(bytes, |it| half(it, 0).map(usize::from))
}

fn records(mut bytes: &[u8], length: fn(&[u8]) -> Option<usize>) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let record = bytes.get(..length(bytes).filter(|&length| length >= 4)?)?;
        bytes = (bytes.get(record.len().next_multiple_of(4)..)).unwrap_or_default();
        Some(record)
    })
}

pub(super) fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    field(bytes, offset).map(u32::from_ne_bytes)
}

pub(super) fn half(bytes: &[u8], offset: usize) -> Option<u16> {
    field(bytes, offset).map(u16::from_ne_bytes)
}
