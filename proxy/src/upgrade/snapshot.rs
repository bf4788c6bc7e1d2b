//! The file that one binary leaves to the next: a [`Head`], and then sections.
//!
//! A section is its kind, its version and its length, and then so many bytes. One of another kind
//! or version is passed over. The head and that framing must stay as they are in every release.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::{env, process};

use zeroize::Zeroizing;

use crate::io::{claim, exec, memory_file};
use crate::state::codec::{Field, Reader, write_fields};
use crate::state::store::Identity;
use crate::time::Time;

/// Raise it with any change to the bytes of [`Section::Node`] or [`Section::Underway`].
/// Records have the version of the store's format.
const VERSION: u32 = 1;

/// Holds the id of the process and the descriptor of the file. No child takes it for its own.
const VARIABLE: &str = "MAYDAY_UPGRADE";

pub(crate) struct Head {
    pub(crate) identity: Identity,
    pub(crate) epoch: u32,
    /// The origin of [`Time`] on the monotonic clock, in nanoseconds.
    pub(crate) origin: u64,
    pub(crate) paused: Time,
    pub(crate) sockets: Vec<RawFd>,
    /// Each with the index of its device.
    pub(crate) tunnels: Vec<(RawFd, u32)>,
    /// Connections to the admin port that wait to hear the outcome.
    pub(crate) askers: Vec<RawFd>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Section {
    /// The phase, and what is known of the peers.
    Node,
    /// The handsets and dialogs of one worker.
    Records,
    /// The transactions and waiting requests of one worker.
    Underway,
}

impl Section {
    const ALL: [Self; 3] = [Self::Node, Self::Records, Self::Underway];

    fn version(self) -> u32 {
        match self {
            Self::Node | Self::Underway => VERSION,
            Self::Records => crate::state::VERSION,
        }
    }
}

/// One that is being written.
pub(crate) struct Snapshot {
    file: File,
    descriptors: Vec<RawFd>,
}

impl Snapshot {
    pub(crate) fn new(head: &Head) -> io::Result<Self> {
        let (mut file, mut bytes) = (memory_file()?, Zeroizing::new(Vec::new()));
        head.write(&mut bytes);
        file.write_all(&bytes)?;
        let tunnels = head.tunnels.iter().map(|(device, _)| device);
        let named = head.sockets.iter().chain(&head.askers).chain(tunnels);
        Ok(Self {
            descriptors: named.copied().chain([file.as_raw_fd()]).collect(),
            file,
        })
    }

    pub(super) fn add(&mut self, section: Section, bytes: &[u8]) -> io::Result<()> {
        let mut frame = vec![section as u8];
        write_fields!(&mut frame, section.version(), bytes.len() as u64);
        self.file.write_all(&frame)?;
        self.file.write_all(bytes)
    }

    /// Returns only if the kernel refuses `program`.
    pub(crate) fn exec(self, program: &Path) -> io::Error {
        let value = format!("{}:{}", process::id(), self.file.as_raw_fd());
        exec(program, (VARIABLE, value), &self.descriptors)
    }
}

/// The bytes that the binary before has left, if this one was started by an upgrade.
pub(super) fn receive() -> io::Result<Option<Zeroizing<Vec<u8>>>> {
    let (value, own) = (env::var(VARIABLE), format!("{}:", process::id()));
    let descriptor = value
        .ok()
        .and_then(|it| it.strip_prefix(&own)?.parse().ok());
    let Some(mut file) = descriptor.and_then(claim).map(File::from) else {
        return Ok(None);
    };
    let mut bytes = Zeroizing::new(Vec::new());
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(Some(bytes))
}

/// The sections that follow the head. `None` stands for one that this release cannot read.
pub(super) fn sections(bytes: &[u8]) -> impl Iterator<Item = Option<(Section, &[u8])>> {
    let mut input = Reader(bytes);
    std::iter::from_fn(move || {
        let (kind, (version, length)): (u8, (u32, u64)) = input.get()?;
        let bytes = input.0.split_off(..length as usize)?;
        let known = Section::ALL.get(usize::from(kind));
        Some((known.filter(|it| it.version() == version)).map(|&section| (section, bytes)))
    })
}

impl Field for RawFd {
    fn write(&self, out: &mut Vec<u8>) {
        self.cast_unsigned().write(out);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        input.get().map(u32::cast_signed)
    }
}

impl Field for Head {
    fn write(&self, out: &mut Vec<u8>) {
        write_fields!(out, self.identity.secret, self.identity.created);
        write_fields!(out, self.epoch, self.origin, self.paused);
        write_fields!(out, self.sockets, self.tunnels, self.askers);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        Some(Self {
            identity: Identity {
                secret: input.get()?,
                created: input.get()?,
            },
            epoch: input.get()?,
            origin: input.get()?,
            paused: input.get()?,
            sockets: input.get()?,
            tunnels: input.get()?,
            askers: input.get()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes are spelled out, since older and newer releases must agree on them.
    #[test]
    fn the_head_is_read_whatever_the_version_of_the_sections() {
        let head = [
            &[7; 32][..],
            &[4, 0, 0, 0, 3, 0, 0, 0],
            &[1, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0],
            &[2, 0, 5, 0, 0, 0, 6, 0, 0, 0],
            &[1, 0, 8, 0, 0, 0, 3, 0, 0, 0],
            &[1, 0, 9, 0, 0, 0],
        ];
        let section = |kind: u8, version: u32| {
            [
                &[kind][..],
                &version.to_le_bytes(),
                &[2, 0, 0, 0, 0, 0, 0, 0],
                b"ab",
            ]
            .concat()
        };
        let rest = [section(2, VERSION + 1), section(99, 1), section(2, VERSION)];
        let bytes = [head.concat(), rest.concat()].concat();

        let mut input = Reader(&bytes);
        let read: Head = input.get().unwrap();
        assert_eq!((read.identity.secret, read.epoch), ([7; 32], 3));
        assert_eq!((&*read.sockets, &*read.askers), (&[5, 6][..], &[9][..]));
        assert_eq!(read.tunnels, [(8, 3)]);
        let found: Vec<_> = sections(input.0).map(|it| Some(it?.1)).collect();
        assert_eq!(found, [None, None, Some(&b"ab"[..])]);

        let mut written = Vec::new();
        read.write(&mut written);
        assert_eq!(written, head.concat());
    }
}
