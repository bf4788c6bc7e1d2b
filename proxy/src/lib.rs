//! Mayday, an IMS P-CSCF that gets emergency calls through.

#![cfg_attr(not(feature = "internals"), allow(unreachable_pub))]

mod admin;
mod append;
mod background;
#[doc(hidden)]
pub mod cli;
mod config;
mod control;
mod dialog;
mod dns;
mod emergency;
mod engine;
mod flow;
mod io;
mod ipsec;
mod journal;
mod log;
mod metrics;
mod overload;
mod policy;
mod pool;
mod records;
mod registration;
mod security;
mod server;
mod state;
mod table;
mod time;
mod trace;
mod transaction;
mod upgrade;
mod wire;

pub use config::{Config, ConfigError};
pub use server::{Server, StartError};

/// The protocol core, for this workspace's benches, tests and lab. Not a stable interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::engine::readers::{answer_stun, read_mechanisms, read_reginfo};
    pub use crate::engine::{Engine, Handover, Outbox, Shared, Stages, TableSizes, Transmit};
    pub use crate::flow::{Flow, ListenerId, Sa, Side, Transport, WorkerId};
    pub use crate::ipsec::{Conduit, Esp, Inner};
    pub use crate::overload::{Backlog, Gauge, Pressure};
    pub use crate::policy::{
        Command, Description, EpsIdentities, Event, Exchange, Opening, SessionId,
    };
    pub use crate::time::Time;
    pub use crate::transaction::agent::{Agent, Arrival, Peer};
}
