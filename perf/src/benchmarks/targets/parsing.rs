//! Mayday's parser beside others, which a program outside the workspace times.

use std::process::Command;
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use tempfile::NamedTempFile;

use crate::report::{Check, Figure, Part};

const RIVALS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../benches/rivals/run");

#[derive(Deserialize)]
struct Timing {
    work: String,
    parser: String,
    nanoseconds: f64,
}

pub(super) fn measure(checks: &mut Vec<Check>) -> Result<Part> {
    let file = NamedTempFile::new()?;
    let status = (Command::new(RIVALS).arg("--json").arg(file.path()))
        .stdout(io::stderr())
        .status()
        .with_context(|| format!("cannot run {RIVALS}"))?;
    ensure!(status.success(), "{RIVALS} failed");
    let timings: Vec<Timing> = serde_json::from_slice(&fs::read(file)?)?;
    checks.extend(judge(&timings)?);
    let figure = |it: &Timing| {
        Figure::new(
            format!("{}, {}: ns a message", it.work, it.parser),
            it.nanoseconds,
        )
    };
    let method = "By benches/rivals/run.".into();
    Ok(Part::new(
        "parsing",
        method,
        timings.iter().map(figure).collect(),
    ))
}

/// A check for each kind of work.
fn judge(timings: &[Timing]) -> Result<Vec<Check>> {
    let (own, rivals): (Vec<_>, Vec<_>) =
        (timings.iter()).partition(|it| it.parser.to_lowercase().starts_with("mayday"));
    ensure!(!own.is_empty(), "Mayday's parser was not timed");
    let check = |own: &Timing| {
        let same_work = rivals.iter().filter(|rival| rival.work == own.work);
        let fastest = same_work.map(|rival| rival.nanoseconds).reduce(f64::min);
        let name = format!("{}, {} / the fastest other", own.work, own.parser);
        Check::at_most(&name, fastest.map(|other| own.nanoseconds / other), 1.0)
    };
    Ok(own.into_iter().map(check).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mayday_must_beat_every_rival_at_the_same_work() {
        let timings = [
            ("framing", "Mayday", 2.0),
            ("framing", "a", 3.0),
            ("fields", "Mayday", 5.0),
            ("fields", "a", 9.0),
            ("fields", "b", 4.0),
        ];
        let timings = timings.map(|(work, parser, nanoseconds)| Timing {
            work: work.into(),
            parser: parser.into(),
            nanoseconds,
        });
        let checks = serde_json::to_value(judge(&timings).unwrap()).unwrap();
        assert_eq!([&checks[0]["passed"], &checks[1]["passed"]], [true, false]);
        assert_eq!(checks[1]["value"], 1.25);
    }
}
