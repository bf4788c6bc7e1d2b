//! `mayday ctl`.

mod client;
mod table;
mod views;

use std::io::{self, Write};

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use self::client::{Client, Target};
pub(super) use self::table::printable;
use super::Result;

/// Entries asked for at a time. Each page of registrations is one pass over their table.
const PAGE: usize = 10_000;

const EXAMPLES: &str = "\
Examples:
  mayday ctl status
  mayday ctl ue 001010123456789            Why did this phone not register?
  mayday ctl disable 10.0.0.31:5060        Take an E-CSCF out for maintenance
  mayday ctl registrations --all --json
  mayday ctl --config mayday.toml reload   With the port and token of that file";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    #[command(flatten)]
    target: Target,
    /// Print JSON instead of tables
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show traffic, tables, peers and refusals
    Status,
    /// Show all that is known of a handset, also of one that failed to register
    Ue {
        /// An IMSI, a number, a SIP URI or an IP address
        handset: String,
    },
    /// List registered handsets
    Registrations(Paging),
    /// List calls and subscriptions
    Dialogs(Paging),
    /// List E-CSCFs, registrars and PCRFs, with their health
    Peers,
    /// List the emergency numbers in force
    Numbers,
    /// List the latest emergency attempts
    Emergencies,
    /// Send no new calls to an E-CSCF
    Disable {
        /// Its URI as configured, its address and port, or its address
        ecscf: String,
    },
    /// Put an E-CSCF back in service
    Enable {
        /// Its URI as configured, its address and port, or its address
        ecscf: String,
    },
    /// Forget a handset's normal registrations
    Deregister {
        /// An IMSI, a number, a SIP URI or an IP address
        handset: String,
    },
    /// Read the configuration file again
    Reload,
    /// Go on with the binary that is now installed, and lose no call
    Upgrade,
    /// Refuse new registrations, but for emergency ones
    Drain,
    /// Take new registrations again
    Resume,
    /// Show or set the level of the log
    LogLevel {
        /// error, warn, info or debug
        level: Option<String>,
    },
    /// Show, start or stop the tracing of messages
    Trace {
        #[command(subcommand)]
        change: Option<Trace>,
    },
}

#[derive(Subcommand)]
enum Trace {
    /// Trace a handset, or all emergency calls
    Start {
        /// `emergency`, an IMSI, a number or an IP address
        selector: String,
    },
    /// Stop one trace, or all
    Stop {
        /// As it was given to `start`
        selector: Option<String>,
    },
}

#[derive(Args)]
struct Paging {
    /// How many to show
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    /// Show all
    #[arg(long, conflicts_with = "limit")]
    all: bool,
    /// Go on where an earlier list ended
    #[arg(long, value_name = "CURSOR")]
    after: Option<String>,
}

pub(super) fn run(options: &Options) -> Result {
    let (answer, view) = ask(&options.target, &options.command).map_err(|error| {
        let lines: Vec<_> = error.to_string().lines().map(printable).collect();
        lines.join("\n")
    })?;
    let text = match options.json {
        true => table::json(&answer),
        false => view(&answer),
    };
    match io::stdout().write_all(text.as_bytes()) {
        // As into `head`.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => Ok(result?),
    }
}

type View = fn(&Value) -> String;

fn ask(target: &Target, command: &Command) -> Result<(Value, View)> {
    let client = Client::new(target)?;
    let get = |path| client.get(path, &[]);
    let post = |path| client.post(path, &[]);
    Ok(match command {
        Command::Status => (get("status")?, views::status),
        Command::Ue { handset } => (client.get("ue", &[("id", handset)])?, views::handset),
        Command::Registrations(paging) => (
            list(&client, "registrations", paging)?,
            views::registrations,
        ),
        Command::Dialogs(paging) => (list(&client, "dialogs", paging)?, views::dialogs),
        Command::Peers => (get("peers")?, |it| views::peers(&it["items"])),
        Command::Numbers => (get("numbers")?, views::numbers),
        Command::Emergencies => (get("emergencies")?, views::emergencies),
        Command::Disable { ecscf } => (client.post("ecscf/disable", &[("name", ecscf)])?, |it| {
            views::switched(it, "Disabled")
        }),
        Command::Enable { ecscf } => (client.post("ecscf/enable", &[("name", ecscf)])?, |it| {
            views::switched(it, "Enabled")
        }),
        Command::Deregister { handset } => (
            client.post("deregister", &[("id", handset)])?,
            views::deregistered,
        ),
        Command::Reload => (post("reload")?, |_| "Reloaded.\n".into()),
        Command::Upgrade => (post("upgrade")?, |it| {
            let version = it["version"].as_str().unwrap_or_default();
            format!("Upgraded to version {}.\n", printable(version))
        }),
        Command::Drain => (post("drain")?, views::phase),
        Command::Resume => (post("resume")?, views::phase),
        Command::LogLevel { level: None } => (get("log")?, views::log_level),
        Command::LogLevel { level: Some(level) } => (
            client.post("log/level", &[("level", level)])?,
            views::log_level,
        ),
        Command::Trace { change } => {
            let answer = match change {
                None => get("trace"),
                Some(Trace::Start { selector }) => client.post("trace/start", &[("id", selector)]),
                Some(Trace::Stop { selector: Some(id) }) => {
                    client.post("trace/stop", &[("id", id)])
                }
                Some(Trace::Stop { selector: None }) => post("trace/stop"),
            };
            (answer?, views::trace)
        }
    })
}

/// Joins as many pages as it takes.
fn list(client: &Client, path: &str, paging: &Paging) -> Result<Value> {
    let wanted = if paging.all {
        usize::MAX
    } else {
        paging.limit as usize
    };
    let (mut items, mut next) = (Vec::new(), paging.after.clone());
    loop {
        let limit = (wanted - items.len()).min(PAGE).to_string();
        let mut parameters = vec![("limit", &*limit)];
        parameters.extend(next.as_deref().map(|after| ("after", after)));
        let mut page = client.get(path, &parameters)?;
        items.append(
            page["items"]
                .as_array_mut()
                .ok_or("the answer is no list")?,
        );
        next = page["next"].as_str().map(String::from);
        if next.is_none() || items.len() >= wanted {
            let mut list = json!({ "next": next });
            list["items"] = items.into();
            return Ok(list);
        }
    }
}
