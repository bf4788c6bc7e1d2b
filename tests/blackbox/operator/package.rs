//! The Debian package, unpacked and used as its first user would.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::*;

#[track_caller]
fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [out, errors] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{command:?}: {out}{errors}");
    out.into()
}

/// The tests of its own package build it, if they ran first.
fn lab_binary() -> PathBuf {
    let test = std::env::current_exe().unwrap();
    let folder = test.ancestors().nth(2).unwrap();
    if !folder.join("mayday-lab").exists() {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--offline", "--workspace", "--bin", "mayday-lab"]);
        succeed(cargo.args(folder.ends_with("release").then_some("--release")));
    }
    folder.join("mayday-lab")
}

/// Returns the root of the files.
fn build_and_unpack(folder: &Path) -> PathBuf {
    symlink(mayday().get_program(), folder.join("mayday")).unwrap();
    symlink(lab_binary(), folder.join("mayday-lab")).unwrap();
    let mut build = Command::new(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../packaging/build-deb"
    ));
    let package = succeed(
        build
            .args([folder, folder])
            .env("DPKG_DEB_COMPRESSOR_TYPE", "none"),
    );
    let (package, root) = (package.trim(), folder.join("root"));
    let conffiles = succeed(Command::new("dpkg-deb").args(["-I", package, "conffiles"]));
    assert_eq!(
        conffiles,
        "/etc/logrotate.d/mayday\n/etc/mayday/mayday.toml\n"
    );
    succeed(Command::new("dpkg-deb").args(["-x", package]).arg(&root));
    root
}

fn unprivileged(program: &Path, home: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new("setpriv");
    // A user namespace may have one user only, who can still give up every capability.
    match fs::read_to_string("/proc/self/uid_map")
        .unwrap()
        .ends_with(" 1\n")
    {
        true => command.args([
            "--securebits=+noroot",
            "--bounding-set=-all",
            "--inh-caps=-all",
        ]),
        false => command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]),
    };
    command
        .args(["env", "--chdir"])
        .args([home, program])
        .args(arguments);
    command
}

#[test]
fn init_and_run_carry_an_emergency_call_for_an_ordinary_user() {
    isolated(|| {
        let folder = tempfile::tempdir().unwrap();
        let (root, home) = (build_and_unpack(folder.path()), folder.path().join("home"));
        fs::create_dir(&home).unwrap();
        for (path, mode) in [(folder.path(), 0o755), (&*home, 0o777)] {
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        }
        for file in [
            "lib/systemd/system/mayday.service",
            "usr/lib/sysusers.d/mayday.conf",
            "usr/share/bash-completion/completions/mayday",
            "usr/share/doc/mayday/docs/install.md",
            "usr/share/man/man1/mayday.1.gz",
        ] {
            assert!(fs::metadata(root.join(file)).unwrap().len() > 0, "{file}");
        }
        let user = |program: &str, arguments: &[&str]| {
            unprivileged(&root.join("usr/bin").join(program), &home, arguments)
        };
        let conffile = root.join("etc/mayday/mayday.toml");
        succeed(user("mayday", &["check", "--config"]).arg(&conffile));
        let paths = [
            "\"/var/log/mayday/emergency.jsonl\"",
            "\"/var/lib/mayday/state.redb\"",
        ];
        assert_has(&fs::read_to_string(conffile).unwrap(), &paths);

        succeed(&mut user("mayday", &["init"]));
        succeed(&mut user("mayday", &["doctor"]));
        let core = ["scscf", "ecscf"].map(|it| Process::spawn(user("mayday-lab", &[it]), &[]));
        for (function, address) in core.iter().zip(["127.0.0.20:5080", "127.0.0.31:5080"]) {
            eventually(address, || function.log().contains(address).then_some(()));
        }
        let proxy = Proxy::ready(Process::spawn(user("mayday", &["run"]), &[]));
        let status = fs::read_to_string(proxy.process.proc().join("status")).unwrap();
        assert!(status.contains("CapEff:\t0000000000000000"), "{status}");
        succeed(&mut user("mayday-lab", &["ue", "call", "112"]));
        succeed(&mut user("mayday", &["ctl", "status"]));
        assert_has(&succeed(&mut user("mayday", &["state"])), &["handsets"]);
        eventually("the record", || {
            let records = fs::read_to_string(home.join("emergency.jsonl")).ok()?;
            records.contains("urn:service:sos").then_some(())
        });
        eventually("the call at the E-CSCF", || {
            core[1].log().contains("urn:service:sos").then_some(())
        });
    });
}
