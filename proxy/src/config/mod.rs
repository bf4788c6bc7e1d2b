//! The configuration: a checked, immutable snapshot.

mod admin;
mod af_xdp;
mod bare;
mod country;
mod edge;
mod error;
mod ipsec;
mod log;
mod model;
mod outputs;
mod pcrf;
mod presets;
mod reader;
mod redis;
mod restart;
mod schema;
mod sections;
mod state;
mod syntax;
#[cfg(test)]
mod tests;
mod text;
mod timers;
mod tls;

use std::path::Path;

pub(crate) use admin::{Admin, Token};
pub use error::ConfigError;
pub(crate) use ipsec::Ipsec;
pub(crate) use log::Log;
pub use model::Config;
pub(crate) use model::*;
pub(crate) use outputs::Trace;
pub(crate) use pcrf::Pcrf;
pub(crate) use redis::{Login, Redis, RedisTls, StateKey};
pub(crate) use state::{Location, State};
pub(crate) use tls::Tls;

impl Config {
    /// Reads and checks a TOML file in UTF-8 or UTF-16.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let name = path.display().to_string();
        let folder = path.parent().unwrap_or(Path::new(""));
        Ok(Self {
            path: Some(path.into()),
            ..Self::parse_in(folder, &text::read(path, &name)?, &name)?
        })
    }

    /// Checks the text of a configuration. `name` stands for the file in errors. Paths in it
    /// are relative to the working directory.
    pub fn parse(text: &str, name: &str) -> Result<Self, ConfigError> {
        Self::parse_in(Path::new(""), text, name)
    }

    fn parse_in(folder: &Path, text: &str, name: &str) -> Result<Self, ConfigError> {
        let text = text::normalize(text);
        let check = || {
            let document = reader::parse(&text)?;
            let root = reader::Section::root(&document);
            // Names come first: a misspelt key is a better clue than the missing one it stands for.
            schema::check(&root)?;
            sections::config(&root, folder)
        };
        check().map_err(|fault| fault.locate(name, &text))
    }
}
