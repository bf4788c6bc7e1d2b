//! Mayday, an IMS P-CSCF that gets emergency calls through.

mod config;
mod engine;
mod flow;
mod metrics;
mod time;

pub use config::{Config, ConfigError};
