//! `mayday man`: one page in roff, made from the same text as `--help`.

use clap::{Arg, Command};

const END: &str = r".SH SIGNALS
.TP
SIGHUP
Reload the configuration. A bad file leaves the old one in force.
.TP
SIGTERM
Refuse new registrations, and stop when calls have ended or node.drain has passed.
.TP
SIGINT
Stop at once.
.TP
SIGUSR1
Log the size of each table.
.SH ENVIRONMENT
.TP
NOTIFY_SOCKET, WATCHDOG_USEC, WATCHDOG_PID
Set by systemd; see sd_notify(3).
.SH FILES
.TP
\&./mayday.toml, /etc/mayday/mayday.toml
Without \-\-config, the first of these that exists is the configuration.
.TP
/var/lib/mayday/state.redb
The state that the packaged service keeps. It holds keys.
.TP
/usr/share/doc/mayday/
The manual. docs/configuration.md has every key.
.SH EXIT STATUS
0 on success, 1 on failure, 2 on wrong usage.
";

pub(super) fn page(program: &Command) -> String {
    let version = program.get_version().unwrap_or_default();
    let mut page = format!(
        ".TH MAYDAY 1 \"\" \"mayday {version}\"\n.SH NAME\nmayday \\- {}\n\
         .SH SYNOPSIS\n.B mayday\n.I command\n.RI [ options ]\n.SH DESCRIPTION\n\
         Mayday is the SIP proxy between a carrier's handsets and its IMS core.\n{}.SH COMMANDS\n",
        escape(&program.get_about().unwrap_or_default().to_string()),
        examples(program),
    );
    for command in program.get_subcommands() {
        describe("mayday", command, &mut page);
    }
    page + END
}

fn describe(parent: &str, command: &Command, page: &mut String) {
    let name = format!("{parent} {}", command.get_name());
    let about = command.get_long_about().or(command.get_about());
    let about = escape(&about.unwrap_or_default().to_string());
    *page += &format!(".SS {}\n{about}\n", escape(&name));
    for argument in command.get_arguments().filter(|it| !it.is_hide_set()) {
        let help = argument.get_long_help().or(argument.get_help());
        let help = escape(&help.unwrap_or_default().to_string());
        *page += &format!(".TP\n\\fB{}\\fR\n{help}\n", escape(&usage(argument)));
    }
    *page += &examples(command);
    for inner in command.get_subcommands() {
        describe(&name, inner, page);
    }
}

fn usage(argument: &Arg) -> String {
    let value = match argument.get_value_names() {
        Some([name, ..]) => name.to_string(),
        _ => argument.get_id().as_str().to_uppercase(),
    };
    match argument.get_long() {
        Some(long) if argument.get_action().takes_values() => format!("--{long} {value}"),
        Some(long) => format!("--{long}"),
        None => value,
    }
}

fn examples(command: &Command) -> String {
    let text = command.get_after_long_help().or(command.get_after_help());
    text.map_or(String::new(), |text| {
        format!(".PP\n.nf\n{}\n.fi\n", escape(&text.to_string()))
    })
}

/// `\&` keeps a line that starts with a dot or an apostrophe from being a request.
fn escape(text: &str) -> String {
    let text = text.replace('\\', "\\e").replace('-', "\\-");
    let lines: Vec<_> = text.lines().map(|line| format!("\\&{line}")).collect();
    lines.join("\n")
}
