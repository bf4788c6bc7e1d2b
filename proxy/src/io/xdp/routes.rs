//! The kernel's rules and routes, flattened for each listener into ranges of destinations.
//!
//! Its size follows the number of routes, and not that of handsets. Whatever is not understood here
//! has no hop, and so is left to the kernel.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use super::devices::Device;
use super::frame::{ESP, UDP};
use super::netlink::{self, Attributes, short_records, word};
use crate::flow::{ListenerId, steering_hash};

/// A way out through one of our interfaces.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Hop {
    /// A position in `af_xdp.interfaces`.
    pub(super) interface: usize,
    /// The index of that interface, or of its VLAN.
    pub(super) device: u32,
    pub(super) mac: [u8; 6],
    pub(super) vlan: Option<u16>,
    pub(super) mtu: u32,
    pub(super) gateway: Option<IpAddr>,
}

/// The paths of one route.
type Hops = Arc<[Hop]>;

/// The first and the last of some addresses.
type Span = (u128, u128);

/// By listener: the first address of each range, in order.
#[derive(Default)]
pub(super) struct Routes(Vec<Arc<[(u128, Hops)]>>);

impl Routes {
    /// `sources` are the listeners' addresses, and `wires` the indexes of our interfaces.
    pub(super) fn read(sources: &[IpAddr], wires: &[u32], devices: &[Device]) -> io::Result<Self> {
        let (mut rules, mut routes) = (Vec::new(), Vec::new());
        let listed = netlink::dump(libc::RTM_GETRULE, |fixed, attributes| {
            rules.extend(Rule::parse(fixed, attributes));
        });
        match listed {
            Err(error) if error.raw_os_error() != Some(libc::EOPNOTSUPP) => return Err(error),
            _ => {}
        }
        netlink::dump(libc::RTM_GETROUTE, |fixed, attributes| {
            routes.extend(Route::parse(fixed, attributes, wires, devices));
        })?;
        // The best first. Among equals that is the order of the kernel.
        routes.sort_by_key(|route| (route.span.1 - route.span.0, route.metric));
        let ours = devices.iter().filter(|it| wires.contains(&it.wire()));
        let tables: BTreeMap<_, _> = (ours.flat_map(|it| &it.addresses))
            .filter(|address| sources.contains(address))
            .map(|&source| (source, flatten(source, &rules, &routes)))
            .collect();
        let table = |source| tables.get(source).cloned().unwrap_or_default();
        Ok(Self(sources.iter().map(table).collect()))
    }

    /// The paths to an address, each of which comes first for an equal share of addresses.
    pub(super) fn hops(&self, listener: ListenerId, to: IpAddr) -> impl Iterator<Item = &Hop> {
        let find = |ranges: &[(u128, Hops)]| {
            let after = ranges.partition_point(|&(first, _)| first <= bits(to));
            after.checked_sub(1)
        };
        let ranges = self.0.get(usize::from(listener.0));
        let hops = ranges.and_then(|ranges| Some(&*ranges[find(ranges)?].1));
        let hops = hops.unwrap_or_default();
        let (last, first) = hops.split_at((usize::from(steering_hash(to)) * hops.len()) >> 16);
        first.iter().chain(last)
    }
}

/// Lays each choice over those that the kernel would come to later.
fn flatten(source: IpAddr, rules: &[Rule], routes: &[Route]) -> Arc<[(u128, Hops)]> {
    let (ipv4, none) = (source.is_ipv4(), Hops::default());
    let mut ranges = BTreeMap::from([(0, none.clone())]);
    let mut lay = |(first, last): Span, hops: &Hops| {
        if first > last {
            return;
        }
        if let Some(next) = last.checked_add(1)
            && let Some((_, beyond)) = ranges.range(..=next).next_back()
        {
            ranges.insert(next, beyond.clone());
        }
        ranges.extract_if(first..=last, |_, _| true).for_each(drop);
        ranges.insert(first, hops.clone());
    };
    let usual = [libc::RT_TABLE_LOCAL, libc::RT_TABLE_MAIN].map(|table| Rule {
        ipv4,
        from: (0, u128::MAX),
        to: (0, u128::MAX),
        table: Some(table.into()),
    });
    let has_rules = rules.iter().any(|rule| rule.ipv4 == ipv4);
    let rules = if has_rules { rules } else { &usual };
    let applies = |it: &&Rule| it.ipv4 == ipv4 && (it.from.0..=it.from.1).contains(&bits(source));
    let routes = || routes.iter().rev().filter(|route| route.ipv4 == ipv4);
    for Rule { to, table, .. } in rules.iter().rev().filter(applies) {
        if table.is_none() {
            lay(*to, &none);
        }
        for Route { span, hops, .. } in routes().filter(|route| Some(route.table) == *table) {
            lay((span.0.max(to.0), span.1.min(to.1)), hops);
        }
    }
    for exception in routes().filter(|route| route.is_exception) {
        lay(exception.span, &none);
    }
    // From here on they are multicast, broadcast or link-local.
    lay(
        (if ipv4 { 224 << 24 } else { 0xFE80 << 112 }, u128::MAX),
        &none,
    );
    let mut ranges: Vec<_> = ranges.into_iter().collect();
    ranges.dedup_by(|later, earlier| later.1 == earlier.1);
    ranges.into()
}

/// A routing rule that may match what a listener sends.
struct Rule {
    ipv4: bool,
    from: Span,
    to: Span,
    /// `None` if it does anything but look up a table for just those addresses.
    table: Option<u32>,
}

impl Rule {
    /// From a `fib_rule_hdr`, with the `FRA` attributes of linux/fib_rules.h.
    fn parse(fixed: &[u8; 12], attributes: Attributes) -> Option<Self> {
        const TO_TABLE: u8 = 1;
        const INVERT: u32 = 2;
        const DESTINATION: u16 = 1;
        const SOURCE: u16 = 2;
        const INPUT: u16 = 3;
        const PRIORITY: u16 = 6;
        const MARK: u16 = 10;
        const SUPPRESS_LENGTH: u16 = 14;
        const TABLE: u16 = 15;
        const OUTPUT: u16 = 17;
        const VRF: u16 = 19;
        const ORIGIN: u16 = 21;
        const PROTOCOL: u16 = 22;
        let &[family, to, from, tos, _, _, _, action, ..] = fixed;
        let (ipv4, is_inverted) = (is_ipv4(family)?, word(fixed, 8)? & INVERT != 0);
        let mut is_plain = action == TO_TABLE && tos == 0 && !is_inverted;
        for attribute in attributes.all().filter(|_| !is_inverted) {
            match attribute {
                (DESTINATION | SOURCE | PRIORITY | TABLE | ORIGIN, _) => {}
                (INPUT, b"lo\0") | (SUPPRESS_LENGTH, [0xFF, 0xFF, 0xFF, 0xFF]) => {}
                (MARK, [0, 0, 0, 0]) | (PROTOCOL, [UDP | ESP]) => is_plain = false,
                // Our sockets have no mark and no device.
                (INPUT | OUTPUT | MARK | VRF | PROTOCOL, _) => return None,
                _ => is_plain = false,
            }
        }
        let selected = |kind, length| span(attributes.ip(kind).filter(|_| !is_inverted), length);
        Some(Self {
            ipv4,
            from: selected(SOURCE, from),
            to: selected(DESTINATION, to),
            table: attributes.word(TABLE).filter(|_| is_plain),
        })
    }
}

struct Route {
    ipv4: bool,
    table: u32,
    span: Span,
    metric: u32,
    /// What ICMP has taught the kernel of one destination: a path MTU, or another gateway.
    is_exception: bool,
    hops: Hops,
}

impl Route {
    /// From an `rtmsg`.
    fn parse(
        fixed: &[u8; 12],
        attributes: Attributes,
        wires: &[u32],
        devices: &[Device],
    ) -> Option<Self> {
        const VIA: u16 = 18;
        const ENCAPSULATION: u16 = 22;
        const MTU: u16 = 2;
        const DEAD: u8 = 1;
        let &[family, length, from, tos, _, _, _, kind, ..] = fixed;
        let (ipv4, flags) = (is_ipv4(family)?, word(fixed, 8)?);
        let mtu = attributes.nested(libc::RTA_METRICS).word(MTU);
        let hop = |index: Option<u32>, attributes: Attributes| {
            let device = devices.iter().find(|it| Some(it.index) == index)?;
            let is_plain = attributes
                .get(VIA)
                .or(attributes.get(ENCAPSULATION))
                .is_none();
            let limits = [mtu, device.ipv6_mtu.filter(|_| !ipv4)];
            Some(Hop {
                interface: wires.iter().position(|&wire| wire == device.wire())?,
                device: device.index,
                mac: device.mac.filter(|_| is_plain && device.has_carrier)?,
                vlan: device.vlan.map(|(_, number)| number),
                mtu: limits.into_iter().flatten().fold(device.mtu, u32::min),
                gateway: attributes.ip(libc::RTA_GATEWAY),
            })
        };
        let hops: Option<Hops> = match attributes.get(libc::RTA_MULTIPATH) {
            _ if (kind, from, tos) != (libc::RTN_UNICAST, 0, 0) => None,
            // Each is an `rtnexthop` and its attributes.
            Some(paths) => short_records(paths)
                .filter(|path| path[2] & DEAD == 0)
                .map(|path| hop(word(path, 4), Attributes(path.get(8..)?)))
                .collect(),
            None => hop(attributes.word(libc::RTA_OIF), attributes).map(|hop| [hop].into()),
        };
        Some(Self {
            ipv4,
            table: attributes.word(libc::RTA_TABLE)?,
            span: span(attributes.ip(libc::RTA_DST), length),
            metric: attributes.word(libc::RTA_PRIORITY).unwrap_or(0),
            is_exception: flags & libc::RTM_F_CLONED != 0,
            hops: hops.unwrap_or_default(),
        })
    }
}

/// `None` for what is not IPv6 either.
fn is_ipv4(family: u8) -> Option<bool> {
    let family = i32::from(family);
    matches!(family, libc::AF_INET | libc::AF_INET6).then_some(family == libc::AF_INET)
}

/// With no prefix, all addresses.
fn span(prefix: Option<IpAddr>, length: u8) -> Span {
    let network = prefix.and_then(|ip| ipnet::IpNet::new(ip, length).ok());
    network.map_or((0, u128::MAX), |it| {
        (bits(it.network()), bits(it.broadcast()))
    })
}

fn bits(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(prefix: &str) -> Span {
        let network: ipnet::IpNet = prefix.parse().unwrap();
        span(Some(network.addr()), network.prefix_len())
    }

    #[test]
    fn the_first_rule_and_the_longest_prefix_win() {
        let rule = |from, to, table| Rule {
            ipv4: true,
            from: of(from),
            to: of(to),
            table,
        };
        // A route's MTU tells which it is.
        let route = |prefix, table, mtu| Route {
            ipv4: true,
            table,
            span: of(prefix),
            metric: 0,
            is_exception: mtu == 0,
            hops: Arc::new([Hop {
                interface: 0,
                device: 0,
                mac: [0; 6],
                vlan: None,
                mtu,
                gateway: None,
            }]),
        };
        let all = "0.0.0.0/0";
        let rules = [
            rule("192.0.2.2/32", all, None),
            rule(all, "10.9.0.0/16", None),
            rule("192.0.2.0/24", "10.1.0.0/17", Some(7)),
            rule(all, all, Some(254)),
        ];
        let routes = [
            route("10.0.0.7/32", 254, 0),
            route("10.1.0.0/24", 254, 1),
            route("10.2.0.0/24", 254, 2),
            route("10.1.0.0/16", 7, 3),
            route("10.0.0.0/8", 254, 4),
            route("10.0.0.0/8", 254, 5),
            route(all, 254, 6),
        ];
        let table = Routes(vec![flatten([192, 0, 2, 1].into(), &rules, &routes)]);
        for (to, expected) in [
            ("9.255.255.255", Some(6)),
            ("10.0.0.7", None),
            ("10.0.0.8", Some(4)),
            ("10.1.0.1", Some(3)),
            ("10.1.128.0", Some(4)),
            ("10.2.0.255", Some(2)),
            ("10.2.1.0", Some(4)),
            ("10.9.0.1", None),
            ("11.0.0.0", Some(6)),
            ("224.0.0.1", None),
        ] {
            let hop = table.hops(ListenerId(0), to.parse().unwrap()).next();
            assert_eq!(hop.map(|hop| hop.mtu), expected, "{to}");
        }
    }
}
