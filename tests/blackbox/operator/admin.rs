//! Who gets an answer from the admin port, and the status page.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use crate::harness::*;

const TOKEN: &str = "correct-horse-battery-staple";
const CHANGE: &str = "X-Mayday-Change: 1";

#[test]
fn another_sites_page_reaches_neither_data_nor_changes() {
    let lab = Lab::with_admin("");
    for foreign in [
        "Host: rebound.invalid:9060",
        "Host: localhost.rebound.invalid",
        "Origin: http://site.invalid",
        "Origin: null",
        "Sec-Fetch-Site: cross-site",
        "Sec-Fetch-Site: same-site",
    ] {
        for target in [
            "GET /api/v1/registrations",
            "GET /api/v1/emergencies",
            "GET /metrics",
            "POST /api/v1/drain",
        ] {
            assert_eq!(
                lab.http(target, &[foreign, CHANGE]).0,
                403,
                "{target} {foreign}"
            );
        }
    }
    assert_eq!(lab.http("POST /api/v1/drain", &[]).0, 403);
    for target in ["GET /api/v1/drain", "OPTIONS /api/v1/drain"] {
        let (status, head, _) = lab.http(target, &[CHANGE]);
        assert!(status == 405 && !head.contains("Access-Control"), "{head}");
    }
    assert_eq!(lab.metric(r#"phase{phase="serving"}"#), 1.0);

    for host in ["localhost:1", "[::1]:1", "[::1]", "127.0.0.1"] {
        let own = [
            &format!("Host: {host}"),
            &format!("Origin: http://{host}"),
            "Sec-Fetch-Site: same-origin",
        ];
        assert_eq!(lab.http("GET /api/v1/registrations", &own).0, 200);
    }
    assert_has(
        &lab.http("GET /", &[]).1,
        &["default-src 'none'", "frame-ancestors 'none'"],
    );
}

#[test]
fn a_token_guards_all_but_health_and_is_never_logged() {
    let lab = Lab::with_admin(&format!("admin.token = '{TOKEN}'"));
    let (right, wrong) = (
        format!("Authorization: Bearer {TOKEN}"),
        format!("Authorization: Bearer {TOKEN}x"),
    );
    for target in ["GET /metrics", "GET /api/v1/ue?id=1", "POST /api/v1/resume"] {
        assert_eq!(lab.http(target, &[CHANGE]).0, 401);
        assert_eq!(lab.http(target, &[CHANGE, &wrong]).0, 401);
        assert_eq!(
            lab.http(target, &[CHANGE, &right, "Host: pcscf.invalid"]).0,
            200
        );
    }
    for target in ["GET /healthz", "HEAD /readyz"] {
        eventually(target, || (lab.http(target, &[]).0 == 200).then_some(()));
    }
    let from_environment = |token: &str| {
        let variables = [
            ("MAYDAY_ADMIN", &*lab.admin().to_string()),
            ("MAYDAY_TOKEN", token),
        ];
        outcome(mayday().args(["ctl", "reload"]).envs(variables))
    };
    assert_has(&from_environment("").unwrap_err(), &["needs its token"]);

    let (file, quoted) = (
        lab.proxy.process.path("mayday.toml"),
        format!("\"{TOKEN}\""),
    );
    std::fs::write(&file, lab.config.replace(&quoted, TOKEN)).unwrap();
    let error = from_environment(TOKEN).unwrap_err();
    assert!(
        error.contains("admin.token") && !error.contains(TOKEN),
        "{error}"
    );

    std::fs::write(lab.proxy.process.path("token"), format!("{TOKEN}x\r\n")).unwrap();
    std::fs::write(
        &file,
        lab.config
            .replace(&format!("token = {quoted}"), "token_file = 'token'"),
    )
    .unwrap();
    from_environment(TOKEN).unwrap();
    assert_eq!(lab.http("GET /metrics", &[&right]).0, 401);
    assert_has(&lab.ctl(&["status"]), &["serving"]);
    eventually("the log", || {
        lab.proxy
            .process
            .log()
            .contains("reloaded the")
            .then_some(())
    });
    assert!(!lab.proxy.process.log().contains(TOKEN));

    // These are only checked, so nothing listens there.
    let check = |admin: &str| {
        let others = &lab.config[lab.config.find("[core]").unwrap()..];
        let access = &lab.config[..lab.config.find("[admin]").unwrap()];
        std::fs::write(&file, format!("{access}{others}\n[admin]\n{admin}")).unwrap();
        outcome(mayday().args(["check", "--config"]).arg(&file))
    };
    assert_has(
        &check("listen = '0.0.0.0:9060'").unwrap_err(),
        &["admin.listen", "not on loopback"],
    );
    assert_has(
        &check("token = 'short'").unwrap_err(),
        &["admin.token", "16 to"],
    );
    check("listen = '0.0.0.0:9060'\ntoken_file = 'token'").unwrap();
}

#[test]
fn silent_and_broken_clients_keep_nobody_out() {
    let lab = Lab::with_admin("");
    let open = |bytes: &[u8]| {
        let mut stream = TcpStream::connect(lab.admin()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(bytes).unwrap();
        stream
    };
    let starts = ["", "GET /metr", "GET /metrics HTTP/1.1\r\n\r\n"];
    let mut silent: Vec<_> = (0..100)
        .map(|index| open(starts[index % 3].as_bytes()))
        .collect();
    eventually("health", || {
        (lab.http("GET /healthz", &[]).0 == 200).then_some(())
    });
    lab.assert_registered(&lab.registered());
    assert_eq!(silent[0].read(&mut [0]).unwrap(), 0, "the oldest made room");

    let mut text = String::new();
    open(b"\x16\x03\x01\x02\x00")
        .read_to_string(&mut text)
        .unwrap();
    assert!(text.starts_with("HTTP/1.1 400"), "{text}");
    assert_eq!(
        lab.http("GET /healthz", &[&format!("Long: {}", "x".repeat(20_000))])
            .0,
        431
    );
    for query in [
        "dialogs?limit=0",
        "dialogs?limit=99999999",
        "registrations?after=x",
        "ue",
        "ue?id=%00%ff",
    ] {
        let wanted = if query.contains('%') { 200 } else { 400 };
        assert_eq!(
            lab.http(&format!("GET /api/v1/{query}"), &[]).0,
            wanted,
            "{query}"
        );
    }
    assert_eq!(
        lab.http(&format!("GET /api/v1/dialogs?after={}", u64::MAX), &[])
            .0,
        200
    );

    let threads = std::fs::read_dir(lab.proxy.process.proc().join("task")).unwrap();
    let stats: Vec<_> = threads
        .filter_map(|it| std::fs::read_to_string(it.ok()?.path().join("stat")).ok())
        .collect();
    let nice = |name| {
        let own = stats.iter().filter_map(move |stat| stat.split_once(name));
        own.map(|(_, rest)| rest.split(' ').nth(16).unwrap().parse::<i32>().unwrap())
            .min()
            .unwrap()
    };
    assert_eq!(nice("(mayday-admin) "), (nice("(mayday-0) ") + 10).min(19));
}

#[test]
fn the_page_shows_markup_from_a_handset_as_text() {
    isolated(|| {
        let lab = Lab::with_admin("");
        let handset = lab.registered();
        let from = format!(
            "\"<img src=x onerror=alert(1)><b>Eve</b>\" <{}>;tag=1",
            handset.sip()
        );
        connect(
            &handset,
            &lab.ecscf[0],
            handset.invite("tel:110").set("From", from),
        );
        lab.ctl(&["disable", &lab.ecscf[1].uri()]);
        eventually("the record", || {
            lab.ctl(&["emergencies"]).contains("Eve").then_some(())
        });

        let mut chromium = Command::new("chromium");
        chromium
            .args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"))
            .args([
                "--headless",
                "--disable-gpu",
                "--disable-quic",
                "--no-first-run",
                "--disable-sync",
            ])
            .args([
                "--disable-background-networking",
                "--disable-component-update",
                "--no-proxy-server",
            ])
            .args([
                "--disable-dev-shm-usage",
                "--user-data-dir=profile",
                "--enable-logging=stderr",
            ])
            // This clock stands still while a request is under way.
            .args(["--virtual-time-budget=5000", "--dump-dom"])
            .arg(format!("http://{}/#ue={}", lab.admin(), handset.tel()));
        let mut browser = Process::spawn(chromium, &[]);
        assert!(browser.wait(Duration::from_secs(120)).success());
        let page = browser.log();
        assert_has(
            &page,
            &[
                "&lt;img src=x onerror=alert(1)&gt;&lt;b&gt;Eve&lt;/b&gt;",
                ">sos.police<",
                ">answered<",
                ">1 of 2<",
                ">disabled<",
                ">registered<",
                ">emergency call<",
                "<polyline",
            ],
        );
        for fault in ["<img", "Uncaught", "Content Security Policy"] {
            assert!(!page.contains(fault), "{page}");
        }
    });
}
