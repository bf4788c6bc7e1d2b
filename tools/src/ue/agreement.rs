//! The header fields of the security agreement (RFC 3329, TS 33.203 annex H).

use std::net::SocketAddr;

use mayday_esp::{Side, Suite};
use mayday_sip::{Params, parse_decimal};

use crate::net::Hop;
use crate::sip::text;

/// What the requests of a protected registration need.
#[derive(Clone)]
pub(super) struct Agreement {
    /// Our protected server port.
    pub(super) own: SocketAddr,
    /// To that of the P-CSCF.
    pub(super) hop: Hop,
    /// Security-Server, to be echoed in Security-Verify.
    pub(super) list: Vec<String>,
}

/// The values of Security-Client.
pub(super) fn offer(own: Side, suites: &[Suite]) -> Vec<String> {
    let Side {
        spi_c,
        spi_s,
        port_c,
        port_s,
    } = own;
    let value = |suite: &Suite| {
        format!(
            "ipsec-3gpp;alg={};ealg={};spi-c={spi_c};spi-s={spi_s};port-c={port_c};port-s={port_s}",
            suite.alg(),
            suite.ealg()
        )
    };
    suites.iter().map(value).collect()
}

/// The entry of Security-Server that the P-CSCF likes best among those that we offered.
pub(super) fn choose(list: &[String], offered: &[Suite]) -> Option<(Suite, Side)> {
    let usable = list.iter().filter_map(|value| read(value));
    let usable = usable.filter(|(_, suite, _)| offered.contains(suite));
    // Of equals, this takes the first.
    let (_, suite, side) = usable.min_by(|one, other| other.0.total_cmp(&one.0))?;
    Some((suite, side))
}

/// One value, with its `q`.
fn read(value: &str) -> Option<(f32, Suite, Side)> {
    let (mechanism, params) = Params::split(value.as_bytes());
    let get = |name, default: &'static [u8]| params.get(name).map_or(default, |it| it.value);
    let number = |name| parse_decimal(get(name, b""));
    let is_usable = mechanism.eq_ignore_ascii_case(b"ipsec-3gpp")
        && get("mod", b"trans").eq_ignore_ascii_case(b"trans")
        && get("prot", b"esp").eq_ignore_ascii_case(b"esp");
    is_usable.then_some((
        text(get("q", b"")).parse().unwrap_or(0.0),
        Suite::new(get("alg", b""), get("ealg", b"null"))?,
        Side::read(number)?,
    ))
}
