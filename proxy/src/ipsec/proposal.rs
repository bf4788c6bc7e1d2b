//! The mechanism `ipsec-3gpp` in Security-Client and Security-Server (TS 33.203 7.2, annex H).

use mayday_esp::Suite;
use mayday_sip::{HeaderName, Message};

use super::set::SPI_SERVER;
use crate::config::Ipsec;
use crate::flow::{Endpoint, Protection};
use crate::security::agreement::{Mechanism, meaning};
use crate::security::{Key, Keys};
use crate::wire::text::put;

/// Lower ones are reserved (RFC 4303 2.1).
pub(super) const LEAST_SPI: u32 = 256;

const ENCAPSULATED: &str = "UDP-enc-tun";

/// Where a REGISTER stands in an agreement on IPsec.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Negotiation {
    /// What the next set is made from, should the registrar challenge.
    pub(crate) proposal: Option<Proposal>,
    /// Our SPI of the set that it came over.
    pub(crate) carrier: Option<u32>,
    /// Whether that set is a temporary one, of an authentication that began in clear text.
    pub(crate) is_initial: bool,
    /// The value of `integrity-protected`.
    pub(crate) is_protected: bool,
}

/// The entry of a handset's Security-Client that we have chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Proposal {
    /// The meaning of the whole list.
    pub(crate) client: Key,
    pub(super) suite: Suite,
    /// Tunnel mode within UDP, which passes a NAT (TS 33.203 M.7).
    pub(super) encapsulated: bool,
    pub(super) spi_uc: u32,
    pub(super) spi_us: u32,
    pub(super) port_uc: u16,
    pub(super) port_us: u16,
}

impl Proposal {
    /// The first of our suites that `register` offers. Transport mode is preferred, unless the
    /// handset is `behind_nat`.
    pub(crate) fn choose(
        ipsec: &Ipsec,
        keys: &Keys,
        register: &Message,
        behind_nat: bool,
    ) -> Option<Self> {
        let listed = || Mechanism::listed(register, HeaderName::SecurityClient);
        let usable = listed().filter_map(|entry| {
            let offer = Self::parse(&entry)?;
            let rank = ipsec
                .algorithms
                .iter()
                .position(|&own| own == offer.suite)?;
            let is_usable = match offer.encapsulated {
                true => ipsec.nat_traversal,
                false => !behind_nat,
            };
            is_usable.then_some((rank, offer))
        });
        let (_, best) = usable.min_by_key(|&(rank, offer)| (offer.encapsulated, rank))?;
        Some(Self {
            client: meaning(keys, listed())?,
            ..best
        })
    }

    fn parse(entry: &Mechanism) -> Option<Self> {
        let text = |name, default: &'static str| entry.param(name).unwrap_or(default.as_bytes());
        let is = |value: &[u8], word: &str| value.eq_ignore_ascii_case(word.as_bytes());
        let mode = text("mod", "trans");
        let encapsulated = is(mode, ENCAPSULATED);
        if !(entry.is("ipsec-3gpp")
            && is(text("prot", "esp"), "esp")
            && (encapsulated || is(mode, "trans")))
        {
            return None;
        }
        let number = |name| mayday_sip::parse_decimal(entry.param(name)?);
        let spi = |name| number(name).filter(|&spi| spi >= LEAST_SPI);
        let port = |name| u16::try_from(number(name)?).ok().filter(|&port| port != 0);
        Some(Self {
            client: Key(0),
            suite: Suite::new(entry.param("alg")?, text("ealg", "null"))?,
            encapsulated,
            spi_uc: spi("spi-c")?,
            spi_us: spi("spi-s")?,
            port_uc: port("port-c")?,
            port_us: port("port-s")?,
        })
    }

    /// The name that the handset at `source` gets with it.
    pub(crate) fn handset(&self, source: Endpoint, sos: bool) -> Endpoint {
        Endpoint {
            protection: match sos {
                true => Protection::Emergency,
                false => Protection::Normal,
            },
            ..Endpoint::udp(source.ip, self.port_us)
        }
    }
}

/// Writes the value of Security-Server: all our suites in our order, whatever was offered
/// (TS 33.203 7.2). `set` is our SPI and whether the mode is encapsulated, once there is a set.
pub(crate) fn put_security_server(out: &mut Vec<u8>, ipsec: &Ipsec, set: Option<(u32, bool)>) {
    let count = ipsec.algorithms.len() as u32;
    for (index, suite) in (0..).zip(&ipsec.algorithms) {
        let (separator, q) = (if index == 0 { "" } else { "," }, count - index);
        let zero = if count > 9 && q < 10 { "0" } else { "" };
        put!(out, separator, "ipsec-3gpp;q=0.", zero, q, ";prot=esp");
        if let Some((spi, encapsulated)) = set {
            let mode = if encapsulated { ENCAPSULATED } else { "trans" };
            put!(
                out,
                ";mod=",
                mode,
                ";spi-c=",
                spi,
                ";spi-s=",
                spi | SPI_SERVER
            );
            put!(out, ";port-c=", ipsec.client_port);
            put!(out, ";port-s=", ipsec.server_port);
        }
        put!(out, ";alg=", suite.alg(), ";ealg=", suite.ealg());
    }
}
