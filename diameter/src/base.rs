//! The messages between two peers (RFC 6733 5), and what all answers have in common (6.2).

use std::net::IpAddr;

use crate::{Header, Message, TGPP, Writer, application, avp, command, encode, result};

/// The longest DiameterIdentity, which is a domain name.
const MAX_IDENTITY: usize = 255;

/// Our own end.
#[derive(Clone, Debug)]
pub struct Node {
    pub host: String,
    pub realm: String,
    /// Origin-State-Id. It grows with each start, which tells peers that the old sessions are gone.
    pub state: u32,
}

impl Node {
    pub fn write_origin(&self, avps: &mut Writer) {
        avps.bytes(avp::ORIGIN_HOST, &self.host);
        avps.bytes(avp::ORIGIN_REALM, &self.realm);
    }

    /// What a CER or CEA says after its origin (TS 29.214 5.2).
    pub fn write_capabilities(&self, avps: &mut Writer, address: IpAddr) {
        avps.address(avp::HOST_IP_ADDRESS, address);
        avps.unsigned(avp::VENDOR_ID, 0);
        avps.bytes(avp::PRODUCT_NAME, "Mayday");
        avps.unsigned(avp::ORIGIN_STATE_ID, self.state);
        avps.unsigned(avp::SUPPORTED_VENDOR_ID, TGPP);
        avps.group(avp::VENDOR_SPECIFIC_APPLICATION_ID, |id| {
            id.unsigned(avp::VENDOR_ID, TGPP);
            id.unsigned(avp::AUTH_APPLICATION_ID, application::RX);
        });
    }

    pub fn cer(&self, out: &mut Vec<u8>, id: u32, address: IpAddr) {
        self.request(out, command::CAPABILITIES_EXCHANGE, id, |avps| {
            self.write_capabilities(avps, address);
        });
    }

    pub fn dwr(&self, out: &mut Vec<u8>, id: u32) {
        self.request(out, command::DEVICE_WATCHDOG, id, |avps| {
            avps.unsigned(avp::ORIGIN_STATE_ID, self.state);
        });
    }

    pub fn dpr(&self, out: &mut Vec<u8>, id: u32, cause: u32) {
        self.request(out, command::DISCONNECT_PEER, id, |avps| {
            avps.unsigned(avp::DISCONNECT_CAUSE, cause);
        });
    }

    /// The answer to `request`. A `code` that Rx defines goes into Experimental-Result.
    pub fn answer(
        &self,
        out: &mut Vec<u8>,
        request: &Message,
        code: u32,
        more: impl FnOnce(&mut Writer),
    ) {
        let mut header = request.header;
        header.flags &= Header::PROXIABLE;
        if result::is_protocol_error(code) {
            header.flags |= Header::ERROR;
        }
        encode(out, header, |avps| {
            if let Some(session) = request.avps.bytes(avp::SESSION_ID) {
                avps.bytes(avp::SESSION_ID, session);
            }
            if result::OF_RX.contains(&code) {
                avps.group(avp::EXPERIMENTAL_RESULT, |experimental| {
                    experimental.unsigned(avp::VENDOR_ID, TGPP);
                    experimental.unsigned(avp::EXPERIMENTAL_RESULT_CODE, code);
                });
            } else {
                avps.unsigned(avp::RESULT_CODE, code);
            }
            self.write_origin(avps);
            more(avps);
            for info in request.avps.all(avp::PROXY_INFO) {
                avps.bytes(avp::PROXY_INFO, info.data);
            }
        });
    }

    fn request(&self, out: &mut Vec<u8>, command: u32, id: u32, more: impl FnOnce(&mut Writer)) {
        let header = Header::request(application::BASE, command, id);
        encode(out, header, |avps| {
            self.write_origin(avps);
            more(avps);
        });
    }
}

/// What a CER or CEA offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capabilities {
    /// Whether it names an application at all.
    pub has_any: bool,
    pub has_rx: bool,
    pub is_relay: bool,
}

impl<'a> Message<'a> {
    /// Origin-Host and Origin-Realm, if both can be domain names.
    pub fn origin(&self) -> Option<(&'a [u8], &'a [u8])> {
        let name = |kind| {
            (self.avps.bytes(kind)).filter(|name| {
                (1..=MAX_IDENTITY).contains(&name.len()) && name.iter().all(u8::is_ascii_graphic)
            })
        };
        name(avp::ORIGIN_HOST).zip(name(avp::ORIGIN_REALM))
    }

    pub fn capabilities(&self) -> Capabilities {
        let offered = || {
            let of_vendors = self.avps.all(avp::VENDOR_SPECIFIC_APPLICATION_ID);
            (of_vendors.map(|id| id.group()).chain([self.avps]))
                .flat_map(|avps| {
                    (avps.all(avp::AUTH_APPLICATION_ID)).chain(avps.all(avp::ACCT_APPLICATION_ID))
                })
                .filter_map(|id| id.unsigned())
        };
        let offers = |wanted| offered().any(|id| id == wanted);
        Capabilities {
            has_any: offered().next().is_some(),
            has_rx: offers(application::RX),
            is_relay: offers(application::RELAY),
        }
    }
}
