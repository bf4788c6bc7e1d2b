//! `init`, `doctor`, the help, and the configurations in the manual.

use std::fs;
use std::path::Path;

use crate::harness::*;

/// The exit code and all output of a command in `folder`.
fn run(folder: impl AsRef<Path>, arguments: &[&str]) -> (i32, String) {
    let output = mayday()
        .args(arguments)
        .current_dir(folder)
        .output()
        .unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat());
    (output.status.code().unwrap(), text.unwrap())
}

#[test]
fn init_writes_what_check_finds_and_overwrites_only_by_force() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("mayday.toml");
    assert_eq!(run(&folder, &["init"]).0, 0);
    assert_eq!(
        run(&folder, &["check"]),
        (0, "mayday.toml is valid\n".into())
    );

    fs::write(&file, "mine").unwrap();
    let (code, output) = run(&folder, &["init"]);
    assert!(code == 1 && output.contains("--force"), "{output}");
    assert_eq!(fs::read_to_string(&file).unwrap(), "mine");
    assert_eq!(run(&folder, &["init", "--force"]).0, 0);
    assert_eq!(run(&folder, &["check"]).0, 0);
}

#[test]
fn doctor_fails_only_on_what_stops_a_start() {
    // No host allows so many files, which is worth a warning and no more.
    let lab = Lab::with("limits.connections = 1_000_000_000");
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("mayday.toml"), &lab.config).unwrap();
    let (code, output) = run(&folder, &["doctor"]);
    let taken = format!("cannot listen on udp:{}", lab.access);
    assert!(code == 1 && output.contains(&taken), "{output}");

    drop(lab.proxy);
    let mut limited = std::process::Command::new("prlimit");
    limited.arg("--nofile=512").arg(mayday().get_program());
    let output = limited.arg("doctor").current_dir(&folder).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{text}");
    assert!(
        text.contains("warn  open files     512\n") && text.contains("LimitNOFILE"),
        "{text}"
    );

    fs::write(folder.path().join("mayday.toml"), "[nod]").unwrap();
    let (code, output) = run(&folder, &["doctor"]);
    assert!(
        code == 1 && output.contains("did you mean `node`"),
        "{output}"
    );
}

#[test]
fn every_command_has_examples_completions_and_its_part_of_the_man_page() {
    let output = |arguments: &[&str]| {
        let (code, output) = run("/", arguments);
        assert_eq!(code, 0, "{output}");
        output
    };
    assert_eq!(
        output(&["--version"]),
        concat!("mayday ", env!("CARGO_PKG_VERSION"), "\n")
    );
    let (help, man) = (output(&["--help"]), output(&["man"]));
    let completions = output(&["completions", "fish"]);
    let listed = help.split_once("Commands:\n").unwrap().1.lines();
    let commands = listed.map_while(|line| line.split_whitespace().next());
    let commands: Vec<_> = commands.filter(|&name| name != "help").collect();
    assert!(commands.contains(&"doctor"));
    for name in commands {
        assert!(output(&[name, "--help"]).contains("Examples:"), "{name}");
        assert!(man.contains(&format!(".SS \\&mayday {name}\n")), "{name}");
        assert!(completions.contains(&format!("-a \"{name}\"")), "{name}");
    }
}

#[test]
fn the_configuration_for_an_open5gs_lab_is_valid() {
    let page = include_str!("../../../docs/kamailio.md");
    let config = page.split("```toml\n").nth(1).unwrap().split("```").next();
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("mayday.toml"), config.unwrap()).unwrap();
    assert_eq!(
        run(&folder, &["check"]),
        (0, "mayday.toml is valid\n".into())
    );
}
