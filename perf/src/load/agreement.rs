//! A handset's side of the security agreement (RFC 3329, TS 33.203 7.2).
//!
//! Its SPIs, ports and keys follow from the registration attempt, so that neither it nor the
//! registrar has to keep them.

use mayday_esp::{Side, Suite};
use mayday_sip::{HeaderName, Message, Param, Params, parse_decimal};

use super::ledger::Attempt;
use super::scramble;
use super::text::{Put, put};

/// The protected server port of every handset. No socket is bound to it.
pub(super) const SERVER_PORT: u16 = 6200;
const FIRST_CLIENT_PORT: u16 = 7000;
const CLIENT_PORTS: u64 = 20_000;
/// RFC 4303 2.1.
const RESERVED_SPIS: u32 = 256;

/// CK and IK. Anybody can work them out; they only have to differ.
pub(super) fn keys(registration: Attempt) -> [u128; 2] {
    let seed = scramble(registration.serial) ^ u64::from(registration.handset) << 2;
    [0, 2]
        .map(|word| u128::from(scramble(seed ^ word)) << 64 | u128::from(scramble(seed ^ word ^ 1)))
}

pub(super) fn side_of_handset(registration: Attempt) -> Side {
    let spi = (scramble(registration.serial) as u32 & !1).max(RESERVED_SPIS);
    Side {
        spi_c: spi,
        spi_s: spi + 1,
        port_c: FIRST_CLIENT_PORT + (registration.serial % CLIENT_PORTS) as u16,
        port_s: SERVER_PORT,
    }
}

/// From the entry for `suite` in the Security-Server of `challenge`.
pub(super) fn side_of_proxy(challenge: &Message, suite: Suite) -> Option<Side> {
    challenge
        .values(HeaderName::SecurityServer)
        .find_map(|entry| {
            let (mechanism, params) = Params::split(entry);
            let value = |name| Some(params.get(name)?.value);
            let named = Suite::new(value("alg")?, value("ealg").unwrap_or(b"null"));
            let transport_mode = value("mod").is_none_or(|mode| mode == b"trans");
            if mechanism != b"ipsec-3gpp" || named != Some(suite) || !transport_mode {
                return None;
            }
            Side::read(|name| parse_decimal(value(name)?))
        })
}

/// The value of Security-Client in the REGISTERs of an attempt.
pub(super) struct Offer(pub(super) Suite, pub(super) Attempt);

impl Put for Offer {
    fn put(&self, out: &mut Vec<u8>) {
        put!(out; "ipsec-3gpp;alg=", self.0.alg(), ";ealg=", self.0.ealg(), ";prot=esp;mod=trans");
        for (name, value) in Side::PARAMETERS
            .into_iter()
            .zip(side_of_handset(self.1).values())
        {
            put!(out; ";", name, "=", value);
        }
    }
}

/// The proxy's Security-Server with holes for the SPIs and ports. The rest is the same for every
/// handset (RFC 3329 2.3.1), and at a kilobyte is too long to keep for each.
pub(super) struct ServerList {
    text: Vec<u8>,
    /// Each is an offset in `text` and an index of [`Side::PARAMETERS`].
    holes: Vec<(usize, usize)>,
}

impl ServerList {
    pub(super) fn new(challenge: &Message) -> Self {
        let (mut text, mut holes) = (Vec::new(), Vec::new());
        for entry in challenge.values(HeaderName::SecurityServer) {
            let mut separator = if text.is_empty() { "" } else { ", " };
            for part in entry.split(|&byte| byte == b';') {
                put!(&mut text; std::mem::replace(&mut separator, ";"));
                let param = Param::new(part);
                match Side::PARAMETERS.iter().position(|name| param.is(name)) {
                    Some(index) => {
                        put!(&mut text; param.name, "=");
                        holes.push((text.len(), index));
                    }
                    None => put!(&mut text; part),
                }
            }
        }
        Self { text, holes }
    }
}

/// What one handset has agreed on. Written out, it is the value of Security-Verify.
#[derive(Clone, Copy)]
pub(super) struct Agreement<'a> {
    pub(super) suite: Suite,
    pub(super) proxy: Side,
    pub(super) list: &'a ServerList,
}

impl Put for Agreement<'_> {
    fn put(&self, out: &mut Vec<u8>) {
        let (ServerList { text, holes }, values) = (self.list, self.proxy.values());
        let mut done = 0;
        for &(offset, index) in holes {
            put!(out; &text[done..offset], values[index]);
            done = offset;
        }
        put!(out; &text[done..]);
    }
}
