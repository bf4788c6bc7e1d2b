//! The loopback addresses of one run.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};

use anyhow::{Context, Result};

const PROXY_PORT: u16 = 5060;
const CORE_PORT: u16 = 5080;
const ADMIN_PORT: u16 = 9060;

/// 127.N.0.0/16. The proxy and the core live in its first 256 addresses, the handsets in the rest.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Block(pub(crate) u8);

/// Keeps other runs off a block for as long as it lives.
pub(crate) struct Claim {
    pub(crate) block: Block,
    _socket: UdpSocket,
}

impl Block {
    pub(crate) const MAX_HANDSETS: u32 = 65_000;

    /// Claims the given block, or else any free one.
    pub(crate) fn claim(number: Option<u8>) -> Result<Claim> {
        let claim = |number| {
            let block = Self(number);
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
        config.replace("127.0.0.", &format!("127.{}.0.", self.0))
    }

    /// Where the proxy listens for handsets.
    pub(crate) fn access(self) -> SocketAddrV4 {
        self.host(10, PROXY_PORT)
    }

    /// Where a proxy with two sides listens for the core.
    pub(crate) fn core(self) -> SocketAddrV4 {
        self.host(11, PROXY_PORT)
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
        Ipv4Addr::from_bits(Ipv4Addr::new(127, self.0, 1, 0).to_bits() + index)
    }

    fn host(self, host: u8, port: u16) -> SocketAddrV4 {
        SocketAddrV4::new(Ipv4Addr::new(127, self.0, 0, host), port)
    }
}
