//! `mayday check` and `mayday run`.

use nix::sys::signal::Signal;

use crate::harness::*;
use crate::transports::carry_calls;

/// The keys that every release accepts.
const LAB: &str = r#"[node]
domain = "ims.mnc001.mcc001.3gppnetwork.org"
workers = 1
backend = "io_uring"

[access]
listen = ["udp:127.0.0.10:5060", "tcp:127.0.0.10:5060"]
security = ["ip"]

[core]
listen = ["udp:127.0.0.11:5060"]
trusted = ["127.0.0.16/28", "127.0.0.32/28"]
registrars = ["sip:127.0.0.20:5080"]

[emergency]
unregistered = true
failover_after = "1s"
ecscf = [
  { uri = "sip:127.0.0.31:5080", priority = 1 },
  { uri = "sip:127.0.0.32:5080", priority = 2 },
]

[emergency.numbers]
112 = "sos"
911 = "sos"
110 = "sos.police"

[[roaming]]
domains = ["ims.mnc015.mcc234.3gppnetwork.org"]
numbers = { 999 = "sos" }

[limits]
registrations = 2_000_000
source_rate = 1000
"#;

/// The exit code and the output of a command that ends by itself.
fn outcome(subcommand: &str, file: &str, config: &str) -> (i32, String) {
    let mut command = mayday();
    command.args([subcommand, "--config", file]);
    let mut process = Process::spawn(command, &[("lab.toml", config)]);
    (
        process.wait(PATIENCE).code().expect("no signal"),
        process.log(),
    )
}

/// [`LAB`] with its addresses moved into the /24 of `address`.
fn lab_near(address: &str) -> String {
    LAB.replace("127.0.0", address.rsplit_once('.').unwrap().0)
}

#[test]
fn check_accepts_the_lab_configuration() {
    let (code, output) = outcome("check", "lab.toml", LAB);
    assert_eq!(code, 0, "{output}");
}

#[test]
fn check_prints_the_numbers_of_a_country_when_asked() {
    let config = LAB.replace("[emergency]\n", "[emergency]\ncountry = \"LU\"\n");
    let mut command = mayday();
    command.args(["check", "--config", "lab.toml", "--numbers"]);
    let mut process = Process::spawn(command, &[("lab.toml", &config)]);
    assert!(process.wait(PATIENCE).success());
    let expected = "local:
  110    urn:service:sos.police
  112    urn:service:sos
  113    urn:service:sos.police
  911    urn:service:sos
ims.mnc015.mcc234.3gppnetwork.org:
  999    urn:service:sos
lab.toml is valid
";
    assert_eq!(process.log(), expected);
}

#[test]
fn the_lab_configuration_carries_calls() {
    let lab = Setup {
        core: Transport::Udp,
        ..Setup::default()
    }
    .start_with(|usual| {
        let access = usual
            .split_once("\"tcp:")
            .unwrap()
            .1
            .split_once(':')
            .unwrap()
            .0;
        let af_xdp = &usual.parse::<toml::Table>().unwrap()["af_xdp"];
        let config = format!("af_xdp = {af_xdp}\n") + &lab_near(access).replace(":5080", ":5060");
        Proxy::spawn(
            mayday(),
            &config.replace("workers = 1\nbackend = \"io_uring\"", &Setup::node()),
        )
    });
    carry_calls(&lab);
}

#[test]
fn a_bad_file_is_rejected_with_file_line_key_and_likely_spelling() {
    let network = Network::claim();
    let good = lab_near(&network.ip(1).to_string());
    let mistakes: [(&str, &str, &[&str]); 7] = [
        (
            "failover_after",
            "failover_afer",
            &["lab.toml:17", "failover_afer", "failover_after"],
        ),
        (
            "[limits]",
            "[limmits]",
            &["lab.toml:32", "limmits", "limits"],
        ),
        (
            "priority = 2",
            "priorty = 2",
            &["lab.toml:20", "priorty", "priority"],
        ),
        (
            "\"io_uring\"",
            "\"io_urnig\"",
            &["lab.toml:4", "backend", "io_uring"],
        ),
        ("workers = 1", "workers = 0", &["lab.toml:3", "workers"]),
        ("\"1s\"", "\"soon\"", &["lab.toml:17", "failover_after"]),
        (
            "unregistered = true",
            "unregistered = = true",
            &["lab.toml:16"],
        ),
    ];
    for (right, wrong, expected) in mistakes {
        for subcommand in ["check", "run"] {
            let (code, output) = outcome(subcommand, "lab.toml", &good.replace(right, wrong));
            assert!(
                code != 0 && expected.iter().all(|part| output.contains(part)),
                "{wrong} gave {code}: {output}"
            );
        }
    }
}

#[test]
fn a_missing_file_is_named() {
    for subcommand in ["check", "run"] {
        let (code, output) = outcome(subcommand, "absent.toml", "");
        assert!(
            code != 0 && output.contains("absent.toml"),
            "{code}: {output}"
        );
    }
}

/// Workers share their ports, and a second instance must not join them and take their calls.
#[test]
fn a_second_instance_on_the_same_address_fails_and_check_does_not() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let lab = Setup::over(transport, transport).start();
        let mut config: toml::Table = lab.config.parse().unwrap();
        // Only the core listener clashes.
        config["access"]["listen"] = format!("udp:{}", lab.network.address(12, false)).into();
        for (config, taken) in [
            (lab.config.clone(), lab.access),
            (config.to_string(), lab.core),
        ] {
            let (code, output) = outcome("run", "lab.toml", &config);
            assert!(
                code != 0 && output.contains(&taken.to_string()),
                "{code}: {output}"
            );
        }
        assert_eq!(outcome("check", "lab.toml", &lab.config).0, 0);
        carry_calls(&lab);
    }
}

#[test]
fn sigint_and_sigterm_stop_it_and_it_can_start_again_at_once() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mut lab = Setup::over(Transport::Tcp, Transport::Udp).start();
        let handset = lab.registered();
        lab.proxy.stop_with = signal;
        drop(lab.proxy);
        lab.proxy = Proxy::ready(Proxy::spawn(mayday(), &lab.config));
        handset.expect_disconnection();
        connect(&handset, &lab.ecscf[0], handset.invite("tel:112")).hang_up();
    }
}
