//! The addresses and CPUs of a benchmark.

use anyhow::Result;

use crate::rig::block::{Block, Claim};
use crate::rig::cap::Cap;
use crate::rig::cpu;

#[derive(clap::Args)]
pub(crate) struct Placement {
    /// Use the addresses 127.N.x.x [default: the first free block from 200]
    #[arg(long, value_name = "N")]
    block: Option<u8>,
    /// The CPU of the proxy [default: the last that this process may use]
    #[arg(long, value_name = "N")]
    proxy_cpu: Option<usize>,
    /// The CPU of the load [default: the first other one]
    #[arg(long, value_name = "N")]
    load_cpu: Option<usize>,
}

pub(crate) struct Site {
    claim: Claim,
    pub(crate) proxy_cpu: usize,
    pub(crate) load_cpu: usize,
    /// A third one, if there is any.
    pub(crate) spare_cpu: Option<usize>,
}

impl Placement {
    /// Claims a block, and moves this thread to the load's CPU.
    pub(crate) fn settle(&self) -> Result<Site> {
        let allowed = cpu::allowed()?;
        let other_than =
            |taken: Option<usize>| (allowed.iter().copied()).filter(move |&cpu| Some(cpu) != taken);
        let proxy_cpu = (self.proxy_cpu)
            .or(other_than(self.load_cpu).next_back())
            .unwrap_or(allowed[0]);
        let load_cpu = (self.load_cpu)
            .or(other_than(Some(proxy_cpu)).next())
            .unwrap_or(proxy_cpu);
        cpu::pin(&[load_cpu])?;
        let claim = Block::claim(self.block)?;
        eprintln!(
            "on {}; proxy on CPU {proxy_cpu}, load on CPU {load_cpu}",
            claim.block
        );
        Ok(Site {
            claim,
            proxy_cpu,
            load_cpu,
            spare_cpu: other_than(Some(proxy_cpu)).rfind(|&cpu| cpu != load_cpu),
        })
    }
}

impl Site {
    pub(crate) fn block(&self) -> Block {
        self.claim.block
    }

    /// Fails now, not minutes from now, if the proxy cannot be held to `share` percent of its CPU.
    pub(crate) fn try_cap(&self, share: u32) -> Result<()> {
        Cap::start(self.proxy_cpu, share).map(drop)
    }

    /// A benchmark's title, with a warning if the proxy had no CPU to itself.
    pub(crate) fn title(&self, name: &str) -> String {
        if self.proxy_cpu == self.load_cpu {
            format!("{name} (proxy and load on one CPU: not comparable)")
        } else {
            name.to_owned()
        }
    }
}
