//! Asking the new binary whether it could take over, while the old one can still go on.

use std::io::{self, Read, Seek};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use crate::io::memory_file;

/// What `mayday check --upgrade-from` prints. Success alone could be any program's.
pub(crate) const AGREEMENT: &str = "can take over";

const PATIENCE: Duration = Duration::from_secs(30);

/// Of what it says, so much goes into an error.
const MOST_BYTES: u64 = 4_096;

/// `listeners` are those that it would inherit.
pub(crate) fn check(program: &Path, config: &Path, listeners: &[String]) -> Result<(), String> {
    let mut command = Command::new(program);
    command.args(["check", "--config"]).arg(config);
    command.args(["--upgrade-from", &listeners.join(",")]);
    let name = program.display();
    let (status, said) = run(command).map_err(|error| format!("cannot run {name}: {error}"))?;
    match (status.success(), said.trim()) {
        (true, said) if said.ends_with(AGREEMENT) => Ok(()),
        (true, _) => Err(format!("{name} is no Mayday that can take over")),
        (false, "") => Err(format!("`{name} check` ended with {status}")),
        (false, said) => Err(format!(
            "`{name} check` says: {}",
            said.trim_start_matches("error: ")
        )),
    }
}

fn run(mut command: Command) -> io::Result<(ExitStatus, String)> {
    // Unlike a pipe, it is never full.
    let mut output = memory_file()?;
    command.stdin(Stdio::null());
    command
        .stdout(output.try_clone()?)
        .stderr(output.try_clone()?);
    let (mut child, start) = (command.spawn()?, Instant::now());
    let status = loop {
        match child.try_wait()? {
            Some(status) => break status,
            None if start.elapsed() < PATIENCE => thread::sleep(Duration::from_millis(2)),
            None => {
                child.kill().and_then(|()| child.wait())?;
                return Err(io::Error::other(format!("no end in {PATIENCE:?}")));
            }
        }
    };
    let mut said = Vec::new();
    output.rewind()?;
    output.take(MOST_BYTES).read_to_end(&mut said)?;
    Ok((status, String::from_utf8_lossy(&said).into()))
}
