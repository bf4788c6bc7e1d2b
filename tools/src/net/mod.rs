//! The transport and transaction layers under every network function.

mod esp;
mod port;
mod stack;
#[cfg(test)]
mod stack_tests;

use std::net::SocketAddr;

use mayday_sip::{HeaderName, Uri, parse_ip};

pub(crate) use self::esp::Esp;
pub(crate) use self::stack::{Action, Stack};
use crate::sip::{Sip, random_token};

const SIP_PORT: u16 = 5060;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transport {
    Udp,
    Tcp,
    /// UDP within the port's newest security associations.
    Esp,
}

impl Transport {
    /// What a URI needs to say so.
    pub(crate) fn uri_parameter(self) -> &'static str {
        match self {
            Self::Tcp => ";transport=tcp",
            Self::Udp | Self::Esp => "",
        }
    }
}

/// A neighbour, and the way to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hop {
    /// Which of the stack's addresses. Only a handset has more than one.
    pub(crate) port: usize,
    pub(crate) remote: SocketAddr,
    pub(crate) transport: Transport,
}

impl Hop {
    /// Where a SIP URI with a numeric host leads. The lab looks up no names.
    pub(crate) fn to(uri: &str) -> Option<Self> {
        let uri = Uri::parse(uri.as_bytes()).ok()?.into_sip()?;
        let transport = uri.params.get("transport");
        Some(Self {
            port: 0,
            remote: SocketAddr::new(parse_ip(uri.host)?, uri.port.unwrap_or(SIP_PORT)),
            transport: match transport.is_some_and(|it| it.value.eq_ignore_ascii_case(b"tcp")) {
                true => Transport::Tcp,
                false => Transport::Udp,
            },
        })
    }

    /// Where a request goes, with loose routing (RFC 3261 16.12).
    pub(crate) fn next(request: &Sip) -> Option<Self> {
        let route = request.uri(HeaderName::Route);
        Self::to(route.as_deref().unwrap_or(request.request_uri()))
    }

    /// For the command line: `ADDRESS:PORT`, which `udp:` or `tcp:` may precede.
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let (transport, address) = match text.split_once(':') {
            Some(("tcp", address)) => (Transport::Tcp, address),
            Some(("udp", address)) => (Transport::Udp, address),
            _ => (Transport::Udp, text),
        };
        Ok(Self {
            port: 0,
            remote: (address.parse()).map_err(|_| "expected [udp:|tcp:]ADDRESS:PORT")?,
            transport,
        })
    }

    /// Gives a request that leaves from `local` its Via, with a new branch.
    pub(crate) fn stamp(self, mut request: Sip, local: SocketAddr) -> Sip {
        let transport = match self.transport {
            Transport::Tcp => "TCP",
            Transport::Udp | Transport::Esp => "UDP",
        };
        let branch = random_token();
        let via = format!("SIP/2.0/{transport} {local};rport;branch=z9hG4bK{branch}");
        request.push(HeaderName::Via, via);
        request
    }
}

impl mayday::internals::Peer for Hop {
    fn is_reliable(&self) -> bool {
        self.transport == Transport::Tcp
    }
}
