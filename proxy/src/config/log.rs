//! `[log]`.

use tracing::Level;

use super::reader::{Result, Section, Value};
use crate::log::LEVELS;

#[derive(Clone, Debug)]
pub(crate) struct Log {
    pub(crate) level: Level,
    pub(crate) is_json: bool,
    pub(crate) is_masked: bool,
}

pub(super) fn read(section: &Section<'_>) -> Result<Log> {
    let formats = [("text", false), ("json", true)];
    Ok(Log {
        level: section
            .optional("level", |value| value.choice(&LEVELS))?
            .unwrap_or(Level::INFO),
        is_json: section
            .optional("format", |value| value.choice(&formats))?
            .unwrap_or(false),
        is_masked: section.optional("mask", Value::boolean)?.unwrap_or(true),
    })
}
