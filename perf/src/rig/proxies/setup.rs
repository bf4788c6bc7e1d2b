//! How a benchmark varies the proxies' configurations.

use anyhow::{Context, Result, ensure};
use mayday_esp::Suite;
use toml::{Table, Value};

use super::{RECORDS, STATE};
use crate::load::MAX_HANDSETS;
use crate::rig::block::Block;
use crate::rig::veth;

/// Kamailio's default, in milliseconds.
const WAIT_TIMER: u32 = 5000;

#[derive(Clone, Copy)]
pub(crate) enum Variant {
    AsGiven,
    /// Mayday with this many workers, and perhaps on another back end.
    Workers(u8, Option<&'static str>),
    /// Mayday on AF_XDP, at its end of a link.
    Xdp,
    /// Mayday with room for all the handsets that the load can play.
    Roomy {
        reg_event: bool,
    },
    /// Mayday demanding IPsec, over UDP alone, and able to agree on this suite.
    Ipsec(Suite),
    /// Mayday with its admin port and a file of emergency records.
    Monitored,
    /// Mayday with its admin port and a state file, and perhaps as [`Self::Ipsec`].
    Kept(Option<Suite>),
    /// Kamailio, refusing without state the normal calls beyond this many a second.
    Shedding(u32),
    /// Kamailio with one piece of its configuration or flags replaced.
    Trial {
        given: &'static str,
        tried: &'static str,
    },
}

#[derive(Clone, Copy)]
pub(crate) struct Setup {
    pub(crate) variant: Variant,
    /// Whether handsets connect.
    pub(crate) tcp: bool,
    /// Finished transactions linger this many times as long as usual.
    pub(crate) stretch: u32,
}

impl From<Variant> for Setup {
    fn from(variant: Variant) -> Self {
        Self {
            variant,
            tcp: false,
            stretch: 1,
        }
    }
}

impl Setup {
    pub(super) fn mayday(self, text: &str, block: Block) -> Result<String> {
        let config = &mut text.parse::<Table>()?;
        match self.variant {
            Variant::Workers(workers, backend) => {
                set(config, "node", "workers", i64::from(workers))?;
                if let Some(backend) = backend {
                    set(config, "node", "backend", backend)?;
                }
            }
            Variant::Xdp => {
                set(config, "node", "backend", "af_xdp")?;
                set(config, "af_xdp", "interfaces", vec![veth::INTERFACE])?;
            }
            Variant::Roomy { reg_event } => {
                set(config, "limits", "registrations", 2 * MAX_HANDSETS)?;
                set(config, "core", "reg_event", reg_event)?;
            }
            Variant::Ipsec(suite) => demand_ipsec(config, suite)?,
            Variant::Monitored => {
                set(config, "admin", "listen", block.admin().to_string())?;
                set(config, "records", "path", RECORDS)?;
            }
            Variant::Kept(ipsec) => {
                set(config, "admin", "listen", block.admin().to_string())?;
                set(config, "state", "path", STATE)?;
                ipsec.map_or(Ok(()), |suite| demand_ipsec(config, suite))?;
            }
            _ => {}
        }
        if self.stretch > 1 {
            for (timer, core, radio) in [("t1", 500, 2000), ("t4", 5000, 17_000)] {
                let stretched = |millis: u32| format!("{}ms", millis * self.stretch);
                set(config, "timers", timer, stretched(core))?;
                set(section(config, "timers")?, "radio", timer, stretched(radio))?;
            }
        }
        Ok(config.to_string())
    }

    /// Its configuration, and its flags.
    pub(super) fn kamailio(self, mut config: String) -> Result<(String, Vec<String>)> {
        // It maps all of its shared memory at start-up, which a small machine may refuse.
        let mib = (nix::sys::sysinfo::sysinfo()?.ram_total() >> 21).min(8192);
        // In the foreground, with its fastest allocator.
        let mut flags = format!("-DD -E -x tlsf -X tlsf -M 32 -m {mib}");
        let mut define = |name: &str, value: u32| {
            flags += &format!(" -A {name}={value}");
            ensure!(
                config.contains(name),
                "Kamailio's configuration makes no use of {name}"
            );
            Ok(())
        };
        if let Variant::Shedding(limit) = self.variant {
            define("SHED", limit)?;
        }
        if self.tcp {
            define("WITH_TCP", 1)?;
        }
        if self.stretch > 1 {
            define("LINGER", WAIT_TIMER * self.stretch)?;
        }
        if let Variant::Trial { given, tried } = self.variant {
            let text = [&mut flags, &mut config]
                .into_iter()
                .find(|text| text.contains(given));
            let text = text.with_context(|| format!("Kamailio is not given {given:?}"))?;
            *text = text.replace(given, tried);
        }
        Ok((config, flags.split(' ').map(String::from).collect()))
    }
}

fn demand_ipsec(config: &mut Table, suite: Suite) -> Result<()> {
    set(config, "access", "security", vec!["ipsec"])?;
    // TCP inside ESP would take a TUN device, and the privilege to make one.
    if let Some(Value::Array(listeners)) = section(config, "access")?.get_mut("listen") {
        listeners.retain(|listener| {
            listener
                .as_str()
                .is_some_and(|text| text.starts_with("udp:"))
        });
    }
    // The default list is left alone where it will do, since each request echoes it.
    if suite.alg() == "hmac-md5-96" || suite.ealg() == "des-ede3-cbc" {
        set(config, "ipsec", "algorithms", vec![suite.to_string()])?;
    }
    Ok(())
}

fn set(config: &mut Table, name: &str, key: &str, value: impl Into<Value>) -> Result<()> {
    section(config, name)?.insert(key.into(), value.into());
    Ok(())
}

fn section<'a>(config: &'a mut Table, name: &str) -> Result<&'a mut Table> {
    let section = config.entry(name).or_insert(Table::new().into());
    section
        .as_table_mut()
        .with_context(|| format!("{name} is no table in Mayday's configuration"))
}
