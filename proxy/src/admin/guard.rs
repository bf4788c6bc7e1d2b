//! Who may ask. Loopback alone is no protection: any page in the operator's browser can send there.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::http::{Request, Response};
use crate::config::Token;

/// A browser lets another site add it only after a preflight, which is never granted.
pub(crate) const CHANGE_HEADER: &str = "X-Mayday-Change";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    /// Health, and the empty status page.
    Open,
    Read,
    /// Goes through the tables.
    Search,
    Change,
}

impl Access {
    pub(super) fn takes_turns(self) -> bool {
        matches!(self, Self::Search | Self::Change)
    }
}

pub(super) fn check(
    request: &Request,
    access: Access,
    token: Option<&Token>,
) -> Result<(), Response> {
    if access == Access::Open {
        return Ok(());
    }
    let host = request.header("Host");
    let is_own = |origin: &str| {
        origin
            .split_once("://")
            .is_some_and(|(_, it)| Some(it) == host)
    };
    let is_same_site = |site| matches!(site, "same-origin" | "none");
    if !(request.header("Origin").is_none_or(is_own)
        && request.header("Sec-Fetch-Site").is_none_or(is_same_site))
    {
        return Err(Response::error(403, "another site's page may not ask"));
    }
    match token {
        Some(token) if !bearer(request).is_some_and(|offered| token.matches(offered)) => {
            let refusal = Response::error(401, "the token is missing or wrong");
            return Err(refusal.with("WWW-Authenticate", "Bearer"));
        }
        // Whoever owns a name can point it at loopback, and is then of the same origin.
        None if !host.is_none_or(is_literal) => {
            return Err(Response::error(
                403,
                "without a token, Host must be an IP address or localhost",
            ));
        }
        _ => {}
    }
    if access == Access::Change && request.header(CHANGE_HEADER).is_none() {
        return Err(Response::error(
            403,
            format!("a change needs the header `{CHANGE_HEADER}: 1`"),
        ));
    }
    Ok(())
}

fn bearer(request: &Request) -> Option<&str> {
    let (scheme, token) = request.header("Authorization")?.split_once(' ')?;
    scheme
        .eq_ignore_ascii_case("Bearer")
        .then_some(token.trim())
}

fn is_literal(host: &str) -> bool {
    let with_port = host
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok());
    let name = with_port.map_or(host, |(name, _)| name);
    match name
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
    {
        Some(inner) => inner.parse::<Ipv6Addr>().is_ok(),
        None => name.eq_ignore_ascii_case("localhost") || name.parse::<Ipv4Addr>().is_ok(),
    }
}
