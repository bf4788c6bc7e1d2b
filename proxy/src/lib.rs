//! Mayday, an IMS P-CSCF that gets emergency calls through.

mod config;
mod engine;
mod flow;
mod io;
mod metrics;
mod server;
mod time;

pub use config::{Config, ConfigError};
pub use server::{Server, StartError};
