//! `mayday check`.

use std::io::{self, Write};
use std::path::Path;

use super::Result;
use crate::server::try_upgrade;
use crate::upgrade::AGREEMENT;

pub(super) fn run(path: &Path, numbers: bool, upgrade_from: &[String]) -> Result {
    let config = super::load(path)?;
    if !upgrade_from.is_empty() {
        try_upgrade(&config, upgrade_from)?;
        return Ok(writeln!(io::stdout(), "{AGREEMENT}")?);
    }
    if numbers {
        write!(io::stdout(), "{}", config.emergency_numbers())?;
    }
    Ok(writeln!(io::stdout(), "{} is valid", path.display())?)
}
