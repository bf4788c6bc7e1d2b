//! The commands of the `mayday` program.

mod check;
mod ctl;
mod doctor;
mod explain;
mod init;
mod manual;
mod run;
mod state;
mod systemd;

use std::error::Error;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser};
use clap_complete::Shell;

use crate::Config;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const LOCAL_CONFIG: &str = "mayday.toml";
const SYSTEM_CONFIG: &str = "/etc/mayday/mayday.toml";

/// An IMS P-CSCF that gets emergency calls through.
#[derive(Parser)]
#[command(name = "mayday", version)]
#[command(after_help = "Examples:
  mayday init          Write ./mayday.toml
  mayday doctor        See whether this host can run it
  mayday run           Serve
  mayday help check    More on one command")]
enum Command {
    /// Write a commented configuration that runs on loopback as it stands
    #[command(after_help = "Examples:
  mayday init
  mayday init --config lab.toml --force")]
    Init {
        /// The file to write [default: ./mayday.toml]
        #[arg(long, value_name = "FILE", default_value = LOCAL_CONFIG, hide_default_value = true)]
        config: PathBuf,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Check the host, and print each remedy. Fails only on what would stop Mayday from running
    #[command(after_help = "Examples:
  mayday doctor
  mayday doctor --config lab.toml

It tries the listeners' addresses, so run it while Mayday is stopped.")]
    Doctor(Options),
    /// Serve in the foreground. SIGHUP reloads, SIGUSR2 upgrades, SIGTERM drains and stops, SIGINT stops at once
    #[command(after_help = "Examples:
  mayday run
  mayday run --config lab.toml 2>mayday.log")]
    Run(Options),
    /// Check a configuration file without serving
    #[command(after_help = "Examples:
  mayday check
  mayday check --config lab.toml --numbers")]
    Check {
        #[command(flatten)]
        options: Options,
        /// Print the emergency numbers that the file gives
        #[arg(long)]
        numbers: bool,
        /// What a running Mayday asks before an upgrade, naming the listeners that it would hand over
        #[arg(long, hide = true, value_delimiter = ',')]
        upgrade_from: Vec<String>,
    },
    /// Ask a running proxy, or change it, through its admin port
    Ctl(ctl::Options),
    /// Inspect or export the state that is kept for a restart
    State(state::Options),
    /// Print the completions for a shell
    #[command(after_help = "Examples:
  source <(mayday completions bash)
  mayday completions fish >~/.config/fish/completions/mayday.fish")]
    Completions {
        /// The shell that is to read them
        shell: Shell,
    },
    /// Print the manual page
    #[command(after_help = "Examples:
  mayday man | man -l -")]
    Man,
    /// Say what would become of a request: its class, its route and its rewriting. Sends nothing
    #[command(after_help = "Examples:
  mayday explain 112
  mayday explain --sender unregistered invite.txt
  mayday explain --config lab.toml --only 15555550123 capture.pcapng")]
    Explain {
        #[command(flatten)]
        options: Options,
        #[command(flatten)]
        question: explain::Question,
    },
}

#[derive(Args)]
struct Options {
    /// The configuration file [default: ./mayday.toml, or else /etc/mayday/mayday.toml]
    #[arg(long, value_name = "FILE", default_value_os_t = default_config(), hide_default_value = true)]
    config: PathBuf,
}

/// The local one also if there is neither.
fn default_config() -> PathBuf {
    let mut places = [LOCAL_CONFIG, SYSTEM_CONFIG].into_iter();
    let found = places.find(|place| Path::new(place).symlink_metadata().is_ok());
    found.unwrap_or(LOCAL_CONFIG).into()
}

fn load(path: &Path) -> Result<Config> {
    Config::load(path).map_err(|error| match path.try_exists() {
        Ok(false) => {
            format!("{error}; `mayday init` writes one, and --config names another").into()
        }
        _ => error.into(),
    })
}

fn completions(shell: Shell) -> Result {
    // Written at once, since the generator panics if its output is closed.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "mayday", &mut script);
    print(&script)
}

fn print(text: &[u8]) -> Result {
    Ok(io::stdout().write_all(text)?)
}

/// Runs the command that the arguments of the process name.
pub fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Init { config, force } => init::run(&config, force),
        Command::Doctor(options) => doctor::run(&options.config),
        Command::Completions { shell } => completions(shell),
        Command::Man => print(manual::page(&Command::command()).as_bytes()),
        Command::Run(options) => match run::run(&options.config) {
            Ok(status) => return status,
            Err(error) => Err(error),
        },
        Command::Explain { options, question } => explain::run(&options.config, &question),
        Command::Ctl(options) => ctl::run(&options),
        Command::State(options) => state::run(options),
        Command::Check {
            options,
            numbers,
            upgrade_from,
        } => check::run(&options.config, numbers, &upgrade_from),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    // The status still tells, if standard error is closed.
    let _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::FAILURE
}
