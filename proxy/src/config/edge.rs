//! How handsets are secured and kept reachable, and the names under which listeners are known.

use std::time::Duration;

use super::reader::{Result, Section, Value};
use super::{Access, Advertised, Listener, Security, syntax};
use crate::flow::{Side, Transport};

pub(super) fn access(
    section: &Section<'_>,
    has_ipsec: bool,
    listeners: &[Listener],
) -> Result<Access> {
    let has = |tls: bool| {
        (listeners.iter())
            .any(|own| own.side == Side::Access && (own.transport == Transport::Tls) == tls)
    };
    let mechanisms = [
        ("ipsec", Security::Ipsec),
        ("tls", Security::Tls),
        ("ip", Security::Ip),
    ];
    let mechanism = |item: &Value<'_>| match item.choice(&mechanisms)? {
        Security::Tls if !has(true) => {
            Err(item.fault("`tls` needs a listener like \"tls:127.0.0.1:5061\" in access.listen"))
        }
        Security::Ipsec if !has(false) => {
            Err(item.fault("`ipsec` needs a listener like \"udp:127.0.0.1:5060\" in access.listen"))
        }
        mechanism => Ok(mechanism),
    };
    let security = match section.get("security") {
        Some(listed) => listed.non_empty()?.list(mechanism)?,
        None => [
            (has_ipsec && has(false)).then_some(Security::Ipsec),
            has(true).then_some(Security::Tls),
            Some(Security::Ip),
        ]
        .into_iter()
        .flatten()
        .collect(),
    };
    // A handset waits up to 29 s over UDP and 120 s over TCP unless it is told (RFC 5626 4.4).
    let interval = |key, seconds| {
        let read = |value: &Value<'_>| value.quantity(|text| syntax::duration(text, ["1s", "1h"]));
        Ok(section
            .optional(key, read)?
            .unwrap_or(Duration::from_secs(seconds)))
    };
    Ok(Access {
        security,
        keep_alive_udp: interval("keep_alive_udp", 25)?,
        keep_alive_tcp: interval("keep_alive_tcp", 120)?,
    })
}

/// By listener.
pub(super) fn advertised(
    sides: [(Side, &Section<'_>); 2],
    listeners: &[Listener],
) -> Result<Vec<Option<Advertised>>> {
    let mut all = vec![None; listeners.len()];
    for (side, section) in sides {
        let Some(setting) = section.get("advertise") else {
            continue;
        };
        let own = || (0..listeners.len()).filter(|&index| listeners[index].side == side);
        let mut assign = |index: usize, value: &Value<'_>| {
            let port = listeners[index].address.port();
            all[index] = Some(value.text(|text| syntax::advertised(text, port))?);
            Ok(())
        };
        if !setting.inner.is_table() {
            own().try_for_each(|index| assign(index, &setting))?;
            continue;
        }
        for (key, value) in setting.section()?.entries() {
            let named = syntax::listener(key).map_err(|problem| value.fault(problem))?;
            let index = own()
                .find(|&index| (listeners[index].transport, listeners[index].address) == named);
            assign(
                index.ok_or_else(|| {
                    value.fault(format!("`{key}` is not in {}.listen", section.path))
                })?,
                &value,
            )?;
        }
    }
    Ok(all)
}
