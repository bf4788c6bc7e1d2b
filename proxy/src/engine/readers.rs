//! The parsers that only a long exchange leads to, laid open so that they can be fuzzed alone.

use std::net::{Ipv6Addr, SocketAddr};

use mayday_sip::List;

use crate::registration::Reginfo;
use crate::security::Keys;
use crate::security::agreement::{Mechanism, meaning};
use crate::wire::keep_alive::StunBinding;

/// Whether `body` is taken as a registration information document.
pub fn read_reginfo(body: &[u8]) -> bool {
    Reginfo::parse(body).is_some()
}

/// The answer to `datagram`, if that is a STUN Binding request.
pub fn answer_stun(datagram: &[u8]) -> Option<Vec<u8>> {
    let (mut out, source) = (Vec::new(), SocketAddr::from((Ipv6Addr::LOCALHOST, 5060)));
    StunBinding::parse(datagram)?.write_response(&mut out, source);
    Some(out)
}

/// What a value of Security-Client is remembered by.
pub fn read_mechanisms(value: &[u8]) -> Option<u64> {
    let mechanisms = List::new(value).map(Mechanism::new);
    meaning(&Keys::new([1; 32]), mechanisms).map(|key| key.0)
}
