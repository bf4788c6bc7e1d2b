//! What P-Access-Network-Info tells of a caller's whereabouts (TS 24.229 7.2A.4).

use mayday_sip::{HeaderName, Message, Params, parse_decimal};

use super::service::after;
use crate::security::policing::is_network_provided;

/// Each of these starts with the mobile country code.
const CELL_PARAMETERS: [&str; 3] = ["utran-cell-id-3gpp", "cgi-3gpp", "utran-sai-3gpp"];

/// MCC, MNC, area and cell in GERAN.
const SHORTEST_CELL: usize = 13;

/// The access type and the parameters of each value that the handset may give.
fn access_networks<'a>(message: &Message<'a>) -> impl Iterator<Item = (&'a [u8], Params<'a>)> {
    let values = message.values(HeaderName::PAccessNetworkInfo);
    values
        .filter(|value| !is_network_provided(value))
        .map(Params::split)
}

/// Whether the handset names an access of one of these kinds. `IEEE-802.11n` is a kind of
/// `IEEE-802.11`, and `3GPP-NR-TDD` of `3GPP-NR`.
pub(crate) fn is_access_of(message: &Message, kinds: &[String]) -> bool {
    (kinds.iter())
        .any(|kind| access_networks(message).any(|(access, _)| after(access, kind).is_some()))
}

/// The mobile country code of the caller's cell, if that is known to be none of `home`.
pub(crate) fn visited_country(message: &Message, home: &[u16]) -> Option<u16> {
    let mut params = access_networks(message).flat_map(|(_, params)| params);
    let cell = params.find(|param| CELL_PARAMETERS.iter().any(|name| param.is(name)))?;
    let cell = Some(cell.unquoted())
        .filter(|cell| cell.len() >= SHORTEST_CELL && cell.iter().all(u8::is_ascii_hexdigit))?;
    let mcc = parse_decimal(&cell[..3])? as u16;
    // The codes of countries and of test networks (E.212). A handset that does not know its cell
    // sends zeros, or any filler.
    (matches!(mcc, 1 | 200..800) && !home.is_empty() && !home.contains(&mcc)).then_some(mcc)
}
