//! `mayday init`.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use super::{LOCAL_CONFIG, Result};

const EXAMPLE: &str = include_str!("../../../configs/mayday.toml");

pub(super) fn run(path: &Path, force: bool) -> Result {
    let name = path.display();
    let mut options = File::options();
    match force {
        true => options.create(true).truncate(true),
        false => options.create_new(true),
    };
    let written =
        (options.write(true).open(path)).and_then(|mut it| it.write_all(EXAMPLE.as_bytes()));
    written.map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => format!("{name} exists already; --force replaces it"),
        _ => format!("cannot write {name}: {error}"),
    })?;
    let option = match path == Path::new(LOCAL_CONFIG) {
        true => String::new(),
        false => format!(" --config {name}"),
    };
    Ok(writeln!(
        io::stdout(),
        "Wrote {name}, for a P-CSCF on loopback. To try it, run each of these in a terminal of its own:

    mayday run{option}
    mayday-lab scscf
    mayday-lab ecscf
    mayday-lab ue call 112

The status page is then at http://127.0.0.1:9060/"
    )?)
}
