//! `mayday check`.

use std::io::{self, Write};
use std::path::Path;

use super::Result;

pub(super) fn run(path: &Path, numbers: bool) -> Result {
    let config = super::load(path)?;
    if numbers {
        write!(io::stdout(), "{}", config.emergency_numbers())?;
    }
    Ok(writeln!(io::stdout(), "{} is valid", path.display())?)
}
