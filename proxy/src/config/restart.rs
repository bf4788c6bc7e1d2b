//! The keys that a running proxy cannot take from a new file.

use super::{Config, Listener};
use crate::flow::Side;

impl Config {
    /// Those of them in which `new` differs.
    pub(crate) fn keys_needing_restart(&self, new: &Self) -> Vec<&'static str> {
        let mut keys = Vec::new();
        macro_rules! compare {
            ($($key:literal: |$config:ident| $value:expr,)*) => {$(
                if ({ let $config = self; $value }) != ({ let $config = new; $value }) {
                    keys.push($key);
                }
            )*};
        }
        compare! {
            "node.workers": |it| it.node.workers,
            "node.backend": |it| it.node.backend,
            "af_xdp.interfaces": |it| &it.xdp_interfaces,
            "access.listen": |it| it.listen(Side::Access),
            "core.listen": |it| it.listen(Side::Core),
            "access.advertise": |it| it.advertise(Side::Access),
            "core.advertise": |it| it.advertise(Side::Core),
            "admin.listen": |it| it.admin.as_ref().map(|admin| admin.listen),
            "limits.connections": |it| it.limits.connections,
            "[state]": |it| &it.state,
            "dns.servers": |it| &it.dns_servers,
            "`ipsec` in access.security": |it| it.ipsec.is_some(),
            "pcrf.peers": |it| it.pcrf.as_ref().map(|pcrf| &pcrf.peers),
        }
        if self.ipsec.is_some() && new.ipsec.is_some() {
            compare! {
                "ipsec.client_port": |it| it.ipsec.as_ref().map(|ipsec| ipsec.client_port),
                "ipsec.server_port": |it| it.ipsec.as_ref().map(|ipsec| ipsec.server_port),
                "ipsec.nat_traversal": |it| it.ipsec.as_ref().map(|ipsec| ipsec.nat_traversal),
            }
        }
        if self.pcrf.is_some() && new.pcrf.is_some() {
            compare! {
                "pcrf.origin_host": |it| it.pcrf.as_ref().map(|pcrf| &pcrf.origin_host),
                "pcrf.origin_realm": |it| it.pcrf.as_ref().map(|pcrf| &pcrf.origin_realm),
                "pcrf.source": |it| it.pcrf.as_ref().map(|pcrf| pcrf.source),
            }
        }
        keys
    }

    fn listen(&self, side: Side) -> Vec<&Listener> {
        let own = self.listeners.iter();
        own.filter(|own| own.side == side && !own.protected)
            .collect()
    }

    /// Routes in use name us so.
    fn advertise(&self, side: Side) -> Vec<(&str, u16)> {
        let all = self.listeners.iter().zip(&self.advertised);
        let own = all.filter(|(own, _)| own.side == side && !own.protected);
        let names = own.filter_map(|(_, name)| name.as_ref());
        names.map(|name| (&*name.host, name.port)).collect()
    }
}
