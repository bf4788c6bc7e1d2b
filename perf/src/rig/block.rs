//! The addresses of one run.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};

use anyhow::{Context, Result};

const PROXY_PORT: u16 = 5060;
const CORE_PORT: u16 = 5080;
const ADMIN_PORT: u16 = 9060;

/// 127.N.0.0/16 or 10.N.0.0/16. The proxy and the core live in its first 256 addresses, the handsets in the rest.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    network: u8,
    pub(crate) number: u8,
}

/// Keeps other runs off a block for as long as it lives.
pub(crate) struct Claim {
    pub(crate) block: Block,
    _socket: UdpSocket,
}

impl Block {
    pub(crate) const MAX_HANDSETS: u32 = 65_000;

    pub(crate) fn loopback(number: u8) -> Self {
        Self {
            network: 127,
            number,
        }
    }

    /// Its counterpart for a [link](crate::rig::veth) between namespaces.
    pub(crate) fn off_loopback(self) -> Self {
        Self {
            network: 10,
            ..self
        }
    }

    pub(crate) fn is_loopback(self) -> bool {
        self.router().is_loopback()
    }

    /// Claims the given block, or else any free one.
    pub(crate) fn claim(number: Option<u8>) -> Result<Claim> {
        let claim = |number| {
            let block = Self::loopback(number);
            let socket = UdpSocket::bind(block.host(1, PROXY_PORT))?;
            // A proxy that binds with SO_REUSEPORT would share its address with a stranger unawares.
            UdpSocket::bind(block.access())?;
            UdpSocket::bind(block.core())?;
            std::io::Result::Ok(Claim {
                block,
                _socket: socket,
            })
        };
        match number {
            Some(number) => claim(number).with_context(|| format!("127.{number}.0.0/16 is in use")),
            None => (200..=254)
                .find_map(|number| claim(number).ok())
                .context("no loopback block is free; name one with --block"),
        }
    }

    /// Moves a configuration that is written for 127.0.0.x into this block.
    pub(crate) fn relocate(self, config: &str) -> String {
        config.replace("127.0.0.", &format!("{}.{}.0.", self.network, self.number))
    }

    /// Where the proxy listens for handsets.
    pub(crate) fn access(self) -> SocketAddrV4 {
        self.host(10, PROXY_PORT)
    }

    /// Where a proxy with two sides listens for the core.
    pub(crate) fn core(self) -> SocketAddrV4 {
        self.host(11, PROXY_PORT)
    }

    /// The load's end of a link.
    pub(crate) fn router(self) -> Ipv4Addr {
        *self.host(2, 0).ip()
    }

    pub(crate) fn admin(self) -> SocketAddrV4 {
        self.host(1, ADMIN_PORT)
    }

    pub(crate) fn scscf(self) -> SocketAddrV4 {
        self.host(20, CORE_PORT)
    }

    /// In order of priority.
    pub(crate) fn ecscfs(self) -> [SocketAddrV4; 2] {
        [self.host(31, CORE_PORT), self.host(32, CORE_PORT)]
    }

    /// `index` is below [`Self::MAX_HANDSETS`].
    pub(crate) fn handset(self, index: u32) -> Ipv4Addr {
        Ipv4Addr::from_bits(Ipv4Addr::new(self.network, self.number, 1, 0).to_bits() + index)
    }

    fn host(self, host: u8, port: u16) -> SocketAddrV4 {
        SocketAddrV4::new(Ipv4Addr::new(self.network, self.number, 0, host), port)
    }
}

impl fmt::Display for Block {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/16", self.host(0, 0).ip())
    }
}
