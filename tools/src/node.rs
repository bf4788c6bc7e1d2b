//! What the network functions have in common. None of them has a socket or a clock.

use std::net::SocketAddr;

use crate::Result;
use crate::sip::Sip;

pub(crate) trait Node {
    /// Takes one message. An error means that the other end broke the procedure or refused it.
    fn handle(&mut self, message: Sip, source: SocketAddr) -> Result<Option<Outgoing>>;
}

pub(crate) struct Outgoing {
    pub(crate) message: Sip,
    pub(crate) destination: SocketAddr,
}

impl Sip {
    pub(crate) fn toward(self, destination: SocketAddr) -> Outgoing {
        Outgoing {
            message: self,
            destination,
        }
    }
}
