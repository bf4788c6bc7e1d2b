//! `mayday state`.

use std::collections::HashSet;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::ctl::printable;
use super::{Result, default_config, load};
use crate::config::{Location, State};
use crate::records::timestamp;
use crate::state::store::{self, Store, Summary};
use crate::state::{Part, describe};

const EXAMPLES: &str = "\
Examples:
  mayday state                             That of the configuration
  mayday state /var/lib/mayday/state.redb
  mayday state export --config lab.toml | jq 'select(.emergency)'

It changes nothing, and works whether the proxy runs or not. It never prints a key.";

const SAS_IN_A_SET: u64 = 4;

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    /// A state file, in place of the store that the configuration names
    #[arg(global = true, value_name = "PATH", conflicts_with = "config")]
    path: Option<PathBuf>,
    /// The configuration file [default: ./mayday.toml, or else /etc/mayday/mayday.toml]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Show the version, age and size, and count what is kept. This is the default
    Inspect,
    /// Print a line of JSON for the state, and one for each handset and dialog
    Export,
}

pub(super) fn run(options: Options) -> Result {
    let state = match options.path {
        Some(path) => State {
            location: Location::File(path),
            standby: false,
        },
        None => {
            let path = options.config.unwrap_or_else(default_config);
            let lacking = || format!("{} has no [state] section", path.display());
            load(&path)?.state.clone().ok_or_else(lacking)?
        }
    };
    let mut store = store::of(&state);
    let summary = store.inspect().map_err(|error| error.to_string())?;
    let summary = summary.ok_or("the store holds no state yet")?;
    let out = &mut BufWriter::new(io::stdout().lock());
    let outcome = match options.command {
        None | Some(Command::Inspect) => inspect(&mut *store, &summary, out),
        Some(Command::Export) => export(&mut *store, &summary, out),
    };
    match out.flush() {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        flushed => outcome.and(Ok(flushed?)),
    }
}

/// Returns how many records could not be read.
fn each_record(store: &mut dyn Store, mut visit: impl FnMut(Value) -> Result) -> Result<u64> {
    let mut unreadable = 0;
    for part in Part::all() {
        let (mut cursor, mut seen) = (Some(Vec::new()), HashSet::new());
        while let Some(place) = cursor {
            let page = store.read(part, &place);
            let page = page.map_err(|error| error.to_string())?;
            for record in page
                .records
                .iter()
                .filter(|it| seen.insert(it.name.clone()))
            {
                match describe(record) {
                    Some(description) => visit(description)?,
                    None => unreadable += 1,
                }
            }
            cursor = page.next;
        }
    }
    Ok(unreadable)
}

fn export(store: &mut dyn Store, summary: &Summary, out: &mut impl Write) -> Result {
    let mut print = |line: Value| Ok(writeln!(out, "{}", printable(&line.to_string()))?);
    print(json!({
        "kind": "state",
        "version": summary.version,
        "epoch": summary.epoch,
        "created": summary.created,
        "whole": summary.is_whole,
    }))?;
    match each_record(store, print)? {
        0 => Ok(()),
        count => Err(format!("{count} records could not be read, and are missing").into()),
    }
}

#[derive(Default)]
struct Counts {
    handsets: u64,
    registrations: u64,
    emergency_registrations: u64,
    sas: u64,
    subscriptions: u64,
    dialogs: u64,
    emergency_dialogs: u64,
}

impl Counts {
    fn add(&mut self, record: &Value) {
        if record["kind"] == "dialog" {
            self.dialogs += 1;
            self.emergency_dialogs += u64::from(record["emergency"] == true);
            return;
        }
        let list = |name: &str| record[name].as_array().into_iter().flatten();
        self.handsets += 1;
        for registration in list("registrations").filter(|it| it["deregistered"] != true) {
            self.registrations += 1;
            self.emergency_registrations += u64::from(registration["emergency"] == true);
        }
        self.sas += SAS_IN_A_SET * list("sa_sets").count() as u64;
        self.subscriptions += u64::from(!record["subscription"].is_null());
    }
}

fn inspect(store: &mut dyn Store, summary: &Summary, out: &mut impl Write) -> Result {
    let mut counts = Counts::default();
    let unreadable = each_record(store, |record| {
        counts.add(&record);
        Ok(())
    })?;
    let mut row = |name: &str, value: &dyn std::fmt::Display| writeln!(out, "{name:<25}{value}");
    let created = timestamp(SystemTime::UNIX_EPOCH + Duration::from_secs(summary.created.into()));
    row("version", &summary.version)?;
    row("epoch", &summary.epoch)?;
    row("created", &created.escape_ascii())?;
    if let Some(size) = summary.size {
        row("size", &format_args!("{size} bytes"))?;
    }
    row("whole", &if summary.is_whole { "yes" } else { "no" })?;
    for (name, count) in [
        ("handsets", counts.handsets),
        ("registrations", counts.registrations),
        ("emergency registrations", counts.emergency_registrations),
        ("security associations", counts.sas),
        ("subscriptions", counts.subscriptions),
        ("dialogs", counts.dialogs),
        ("emergency dialogs", counts.emergency_dialogs),
        ("unreadable records", unreadable),
    ] {
        row(name, &count)?;
    }
    Ok(())
}
