//! A network of its own, for programs whose every packet we do not choose.

use std::process::Command;

use super::mayday;

const INSIDE: &str = "MAYDAY_TEST_NAMESPACE";

/// Runs `body` where there is no interface but loopback, by starting the test called `name` again
/// in new namespaces. Whatever it starts ends with it.
pub(crate) fn isolated(name: &str, body: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        let routes = std::fs::read_to_string("/proc/net/route").unwrap();
        assert!(routes.lines().count() <= 1, "not isolated: {routes}");
        let up = Command::new("ip")
            .args(["link", "set", "lo", "up"])
            .status();
        assert!(up.expect("cannot start ip").success());
        return body();
    }
    let output = Command::new("unshare")
        .args((!rustix::process::geteuid().is_root()).then_some("--map-root-user"))
        .args(["--net", "--pid", "--mount-proc", "--kill-child"])
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", name])
        .env(INSIDE, "1")
        .env("MAYDAY_BIN", mayday().get_program())
        .output()
        .expect("cannot start unshare");
    let [out, errors] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(
        output.status.success() && out.contains("ok. 1 passed"),
        "{out}{errors}"
    );
}
