//! An E-CSCF that answers every call itself, in place of an emergency centre.

use std::net::SocketAddr;

use mayday_sip::Method;

use crate::Result;
use crate::node::{Node, Outgoing};
use crate::sip::Sip;

pub(crate) struct Ecscf {
    address: SocketAddr,
    /// Reads and answers nothing, like a hung process.
    pub(crate) silent: bool,
}

impl Ecscf {
    pub(crate) fn new(address: SocketAddr) -> Self {
        Self {
            address,
            silent: false,
        }
    }
}

impl Node for Ecscf {
    fn handle(&mut self, request: Sip, source: SocketAddr) -> Result<Option<Outgoing>> {
        if self.silent || request.status().is_some() {
            return Ok(None);
        }
        let response = match request.method()? {
            Method::Ack => return Ok(None),
            Method::Invite => request
                .dialog_response(200, "OK", &format!("sip:psap@{}", self.address))?
                .with_audio(self.address),
            Method::Options | Method::Bye | Method::Cancel => request.response(200, "OK")?,
            _ => request.response(501, "Not Implemented")?,
        };
        Ok(Some(response.toward(source)))
    }
}
