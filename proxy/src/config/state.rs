//! The section `[state]`.

use std::path::{Path, PathBuf};

use super::Config;
use super::outputs::file;
use super::reader::{Result, Section, Value};
use super::redis::{self, Redis};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct State {
    pub(crate) location: Location,
    /// Whether the node serves only while the address of its first listener is on this machine, and
    /// otherwise follows the one that does.
    pub(crate) standby: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Location {
    File(PathBuf),
    Redis(Box<Redis>),
}

pub(super) fn read(section: &Section<'_>, folder: &Path, config: &Config) -> Result<State> {
    let standby = (section.optional("standby", Value::boolean)?).unwrap_or(false);
    let location = match (section.get("path"), section.get("url")) {
        (Some(_), Some(url)) => return Err(url.fault("give either this or `path`")),
        (None, None) => {
            let problem = "missing; [state] needs a line like `path = \"state.redb\"` or `url = \"redis://127.0.0.1:6379\"`";
            return Err(section.fault("path", problem.into()));
        }
        (Some(path), None) => {
            let is_for_redis = |key| key != "path" && (key != "standby" || standby);
            let entries = section.entries();
            if let Some((_, value)) = entries.iter().find(|(key, _)| is_for_redis(*key)) {
                return Err(
                    value.fault("is for a state in Redis, and needs `url` in place of `path`")
                );
            }
            Location::File(file(&path, folder)?)
        }
        (None, Some(url)) => {
            let redis = redis::read(section, url, folder, config.listeners[0].address)?;
            if standby && config.ipsec.is_some() && redis.key.is_none() {
                let problem = "with IPsec it needs `key_file`, with the same key on both nodes; `openssl rand -hex 32` makes one";
                return Err(section.fault("standby", problem.into()));
            }
            Location::Redis(redis.into())
        }
    };
    Ok(State { location, standby })
}
