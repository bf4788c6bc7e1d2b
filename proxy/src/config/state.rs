//! The section `[state]`.

use std::path::{Path, PathBuf};

use super::outputs::file;
use super::reader::{Result, Section};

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
}

pub(super) fn read(section: &Section<'_>, folder: &Path) -> Result<State> {
    let path = section.require("path", "\"state.redb\"")?;
    Ok(State {
        location: Location::File(file(&path, folder)?),
        standby: false,
    })
}
