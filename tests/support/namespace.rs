//! A network of its own, for tests that need fixed addresses, IPv6 or a raw socket, and for programs
//! whose every packet we do not choose.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

const INSIDE: &str = "MAYDAY_TEST_NAMESPACE";

/// Runs `body` where there is no interface but loopback, by starting this test again in new
/// namespaces. Whatever it starts ends with it.
pub(crate) fn isolated(body: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        let routes = std::fs::read_to_string("/proc/net/route").unwrap();
        assert!(routes.lines().count() <= 1, "not isolated: {routes}");
        let up = Command::new("ip")
            .args(["link", "set", "lo", "up"])
            .status();
        assert!(up.expect("cannot start ip").success());
        return body();
    }
    let is_root = std::fs::metadata("/proc/self").unwrap().uid() == 0;
    let output = Command::new("unshare")
        .args((!is_root).then_some("--map-root-user"))
        .args(["--net", "--pid", "--mount-proc", "--kill-child"])
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", std::thread::current().name().unwrap()])
        .env(INSIDE, "1")
        .output()
        .expect("cannot start unshare");
    let [out, errors] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    let has_passed = output.status.success() && out.contains("ok. 1 passed");
    assert!(has_passed, "{out}{errors}");
}
