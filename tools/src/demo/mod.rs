//! Named scenarios through the real proxy.

pub(crate) mod lab;
mod live;
pub(crate) mod record;
mod scenarios;

use std::io::Write;
use std::net::SocketAddr;

use self::lab::Lab;
use self::scenarios::{SCENARIOS, Scenario};
use crate::Result;

/// Those of `demo` with no name.
const TOUR: [&str; 3] = ["registration", "call", "failover"];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The scenarios to show [default: registration call failover]
    #[arg(value_name = "SCENARIO", hide_possible_values = true)]
    #[arg(value_parser = SCENARIOS.map(|scenario| scenario.name))]
    names: Vec<String>,
    /// Name the scenarios
    #[arg(long, conflicts_with = "names")]
    list: bool,
    /// Make calls until interrupted, to be watched on the status page and with `mayday ctl`
    #[arg(long, conflicts_with_all = ["names", "list"])]
    keep_running: bool,
    /// Where the status page is then
    #[arg(
        long,
        value_name = "ADDRESS:PORT",
        default_value = "127.0.0.1:9060",
        requires = "keep_running"
    )]
    admin: SocketAddr,
}

pub(crate) fn run(options: &Options, out: &mut impl Write) -> Result<()> {
    if options.keep_running {
        return live::run(options.admin, out);
    }
    if options.list {
        for Scenario { name, title, .. } in SCENARIOS {
            writeln!(out, "{name:<24}{title}")?;
        }
        return Ok(());
    }
    writeln!(
        out,
        "Mayday, the P-CSCF, runs on loopback among lab phones, an S-CSCF (registers phones and routes\n\
         ordinary calls) and two E-CSCFs (take emergency calls). Each arrow is a real packet; health\n\
         probes and subscriptions are left out."
    )?;
    let is_chosen = |scenario: &&Scenario| match options.names.is_empty() {
        true => TOUR.contains(&scenario.name),
        false => options.names.iter().any(|name| name == scenario.name),
    };
    for scenario in SCENARIOS.iter().filter(is_chosen) {
        present(scenario, &Lab::start(scenario.setup)?, out)?;
    }
    writeln!(
        out,
        "\nAll of it worked. `demo --list` names every scenario, and `demo --keep-running` shows\n\
         the status page under load. To run Mayday by itself:\n\n    \
         cargo run --release -p mayday -- run --config configs/mayday.toml"
    )?;
    Ok(())
}

fn present(scenario: &Scenario, lab: &Lab, out: &mut impl Write) -> Result<()> {
    writeln!(out, "\n{}: {}\n", scenario.name, scenario.title)?;
    // The ladder of a failed scenario shows how far it got.
    let outcome = (scenario.play)(lab);
    writeln!(out, "{}", lab.recorder.lock().draw(scenario.parties))?;
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::subscriber::Secret;

    #[test]
    fn a_wrong_password_fails_the_demo_and_the_ladder_shows_why() {
        let mut lab = Lab::start(SCENARIOS[0].setup).unwrap();
        lab.subscribers[0].secret = Some(Secret::Password("wrong".to_owned()));
        let mut out = Vec::new();
        let error = present(&SCENARIOS[0], &lab, &mut out).unwrap_err();
        assert_eq!(error.to_string(), "refused with 403 Forbidden");
        let out = String::from_utf8(out).unwrap();
        assert!(out.contains("<- 403 Forbidden -"), "{out}");
    }
}
