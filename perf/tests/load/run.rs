//! Short, slow runs of the open-loop generator. They show that each scenario works and that a
//! fault of the proxy is counted, and say nothing about speed.

use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use serde_json::Value;
use tempfile::TempDir;

use crate::kamailio_config;

const MAYDAY_CONFIG: &str = include_str!("../../mayday.toml");
/// A busy machine may cause a retransmission, or make the generator late.
const LENIENT: &str = "--max-lost-first-try=1000 --min-offered=0";

/// Cargo does not build another package's binary for a test.
static MAYDAY: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = PathBuf::from(env!("CARGO_BIN_EXE_mayday-load"));
    let binary = folder.with_file_name("mayday");
    if std::env::var_os("MAYDAY_BIN").is_some_and(|built| built == binary) {
        return binary;
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--quiet", "--workspace", "--bin=mayday"]);
    cargo.args(
        folder
            .ends_with("release/mayday-load")
            .then_some("--release"),
    );
    assert!(cargo.status().unwrap().success());
    binary
});

/// A block of loopback addresses, and perhaps a proxy in it.
struct Lab {
    prefix: String,
    folder: TempDir,
    proxy: Option<Child>,
    _claim: UdpSocket,
}

struct Outcome {
    success: bool,
    text: String,
    json: Value,
    html: String,
}

impl Outcome {
    fn run(&self) -> &Value {
        &self.json["parts"][0]["runs"][0]
    }

    fn count(&self, kind: &str, field: &str) -> u64 {
        self.run()[kind][field].as_u64().unwrap()
    }
}

impl Lab {
    fn empty() -> Self {
        let claim = |block| {
            let prefix = format!("127.{block}.0.");
            Some((UdpSocket::bind(format!("{prefix}1:5060")).ok()?, prefix))
        };
        let (_claim, prefix) = (200..=254).find_map(claim).unwrap();
        Self {
            prefix,
            folder: TempDir::new().unwrap(),
            proxy: None,
            _claim,
        }
    }

    fn mayday() -> Self {
        let config = MAYDAY_CONFIG.replace("io_uring", "auto");
        Self::empty().start(Command::new(&*MAYDAY).args(["run", "--config"]), &config)
    }

    /// With the file `config`, for a benchmark that starts Mayday itself.
    fn for_benchmark() -> Self {
        LazyLock::force(&MAYDAY);
        let (lab, config) = (Self::empty(), MAYDAY_CONFIG.replace("io_uring", "auto"));
        // On a busy machine, the load's first E-CSCF may take a second.
        let config = config.replace(r#"failover_after = "1s""#, r#"failover_after = "5s""#);
        fs::write(lab.folder.path().join("config"), config).unwrap();
        lab
    }

    /// Kamailio, which does `fault` to each request first.
    fn faulty(fault: &str) -> Self {
        let config =
            kamailio_config().replace("force_rport();", &format!("force_rport(); {fault}"));
        // On a busy machine it falls seconds behind, and would answer 408.
        let config = config.replace(r#""fr_timer", 2000"#, r#""fr_timer", 30000"#);
        let lab = Self::empty();
        let mut command = Command::new("kamailio");
        command.env("PATH", env::var("PATH").unwrap() + ":/usr/sbin");
        command.arg("-Y").arg(lab.folder.path());
        lab.start(command.args(["-DD", "-E", "-f"]), &config)
    }

    fn start(mut self, command: &mut Command, config: &str) -> Self {
        let file = self.folder.path().join("config");
        fs::write(&file, config.replace("127.0.0.", &self.prefix)).unwrap();
        command
            .arg(file)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        self.proxy = Some(command.spawn().unwrap());

        let socket = UdpSocket::bind(format!("{}2:0", self.prefix)).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(50)))
            .unwrap();
        let (access, own) = (
            format!("{}10:5060", self.prefix),
            socket.local_addr().unwrap(),
        );
        let probe = format!(
            "OPTIONS sip:{access} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK1\r\n\
             From: <sip:a@b>;tag=1\r\nTo: <sip:a@b>\r\nCall-ID: 1\r\nCSeq: x\r\nMax-Forwards: 0\r\n\r\n"
        );
        let probes = [probe.replace("CSeq: x", "CSeq: 1 OPTIONS"), probe];
        let deadline = Instant::now() + Duration::from_secs(60);
        while socket.recv(&mut [0; 2000]).is_err() {
            assert!(Instant::now() < deadline, "the proxy did not start");
            for probe in &probes {
                socket.send_to(probe.as_bytes(), &access).unwrap();
            }
        }
        self
    }

    /// 60 emergency calls and 10 emergency registrations, beside 100 requests of the scenario.
    fn run(&self, arguments: &str) -> Outcome {
        let prefix = &self.prefix;
        let rate = if arguments.contains("--rate") {
            ""
        } else {
            "--rate=100"
        };
        self.load(&format!(
            "run {arguments} {rate} --access={prefix}10:5060 --registrar={prefix}20:5080 \
             --ecscfs={prefix}31:5080,{prefix}32:5080 --handsets=200 --background-rate=20 \
             --emergency-rate=60 --emergency-registration-rate=10 --emergency-handsets=10 \
             --warm-up=0 --duration=1"
        ))
    }

    fn load(&self, arguments: &str) -> Outcome {
        self.load_with(Command::new(env!("CARGO_BIN_EXE_mayday-load")), arguments)
    }

    /// In a network namespace, where any user may open a raw socket.
    fn load_isolated(&self, arguments: &str) -> Outcome {
        let mut command = Command::new("unshare");
        command.args((!nix::unistd::geteuid().is_root()).then_some("--map-root-user"));
        command.args([
            "--net",
            "sh",
            "-c",
            r#"ip link set lo up && exec "$0" "$@""#,
        ]);
        command.arg(env!("CARGO_BIN_EXE_mayday-load"));
        self.load_with(command, arguments)
    }

    fn load_with(&self, mut command: Command, arguments: &str) -> Outcome {
        let output = command
            .args(arguments.split_whitespace())
            .args(["--json=json", "--html=html"])
            .current_dir(&self.folder)
            .output()
            .unwrap();
        let read = |name| fs::read_to_string(self.folder.path().join(name)).unwrap_or_default();
        Outcome {
            success: output.status.success(),
            text: String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
            json: serde_json::from_str(&read("json")).unwrap_or_default(),
            html: read("html"),
        }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if let Some(proxy) = &mut self.proxy {
            let id = nix::unistd::Pid::from_raw(proxy.id().cast_signed());
            nix::sys::signal::kill(id, nix::sys::signal::SIGINT).unwrap();
            proxy.wait().unwrap();
        }
    }
}

#[test]
fn every_scenario_passes_against_mayday() {
    LazyLock::force(&MAYDAY);
    thread::scope(|scope| {
        for (arguments, own) in [
            ("steady --challenge", "registrations"),
            ("steady --transport=tcp", "normal_calls"),
            ("call-flood --burst=8 --number=911", "normal_calls"),
            ("registration-storm", "registrations"),
            ("reconnect-storm", "registrations"),
            ("junk-flood", "normal_calls"),
            ("false-emergency-flood", "false_emergency_calls"),
            ("ecscf-failure", "normal_calls"),
            ("sweep --rate=50,100", "normal_calls"),
        ] {
            scope.spawn(move || {
                let outcome = Lab::mayday().run(&format!("{arguments} {LENIENT}"));
                let text = &outcome.text;
                assert!(outcome.success, "{text}");
                assert_eq!(outcome.count("emergency_calls", "completed"), 60, "{text}");
                assert_eq!(
                    outcome.count("emergency_registrations", "completed"),
                    10,
                    "{text}"
                );
                let callers = outcome.run()["emergency_callers"].as_object().unwrap();
                assert!(
                    callers
                        .values()
                        .map(|caller| &caller["completed"])
                        .eq(&[10; 6]),
                    "{text}"
                );
                assert!(outcome.count(own, "completed") > 0, "{text}");
                assert!(outcome.html.contains("<polyline"));
                if arguments == "ecscf-failure" {
                    // The proxy waited for the silent one.
                    let slowest = &outcome.run()["emergency_calls"]["latency_ms"]["max"];
                    assert!(slowest.as_f64().unwrap() >= 1000.0, "{text}");
                }
            });
        }
    });
}

#[test]
fn an_absent_proxy_loses_everything() {
    let outcome = Lab::empty().run("steady --patience=0.6 --emergency-transport=both");
    assert!(
        !outcome.success && outcome.json["passed"] == false,
        "{}",
        outcome.text
    );
    assert_eq!(outcome.count("emergency_calls", "lost"), 60);
    assert_eq!(outcome.count("emergency_registrations", "lost"), 10);
    assert_eq!(outcome.run()["unregistered_handsets"], 220);
}

#[test]
fn a_message_that_is_dropped_once_costs_the_first_try_only() {
    thread::scope(|scope| {
        for method in ["INVITE", "ACK", "BYE"] {
            scope.spawn(move || {
                let lab = Lab::faulty(&format!(
                    "if ($rm == \"{method}\" && $sht(identities=>$ci) == $null) {{ $sht(identities=>$ci) = 1; exit; }}"
                ));
                let outcome = lab.run("call-flood --min-offered=0");
                let text = &outcome.text;
                assert!(!outcome.success, "{text}");
                assert_eq!(outcome.count("emergency_calls", "first_try"), 0, "{text}");
                assert_eq!(outcome.count("emergency_calls", "completed"), 60, "{text}");
                assert!(lab.run(&format!("call-flood {LENIENT}")).success);
            });
        }
    });
}

#[test]
fn a_call_that_cannot_be_hung_up_is_lost() {
    let lab = Lab::faulty("if ($rm == \"BYE\") exit;");
    let outcome = lab.run(&format!("call-flood --patience=3 {LENIENT}"));
    assert!(
        !outcome.success && outcome.text.contains("no response to the BYE"),
        "{}",
        outcome.text
    );
    assert_eq!(outcome.count("emergency_calls", "lost"), 60);
}

#[test]
fn a_number_that_the_proxy_does_not_know_fails() {
    let outcome = Lab::mayday().run(&format!("steady --number=113 --patience=10 {LENIENT}"));
    assert!(!outcome.success, "{}", outcome.text);
    assert_eq!(
        outcome.count("emergency_calls", "completed"),
        30,
        "{}",
        outcome.text
    );
}

#[test]
fn thresholds_set_the_exit_code() {
    let lab = Lab::mayday();
    for threshold in ["--max-p99=0", "--min-goodput=1000"] {
        let outcome = lab.run(&format!("steady {threshold} {LENIENT}"));
        assert!(
            !outcome.success && outcome.text.contains("1 of 5 checks failed"),
            "{}",
            outcome.text
        );
    }
}

#[test]
fn a_rate_beyond_the_generator_is_blamed_on_the_generator() {
    let outcome = Lab::empty().run("junk-flood --rate=4000000000 --patience=0.1");
    assert!(
        outcome.text.contains("The generator was the limit"),
        "{}",
        outcome.text
    );
    assert!(
        outcome.run()["generator_limits"]
            .to_string()
            .contains("of 4000000000 requests")
    );
}

#[test]
fn a_reason_phrase_stays_text() {
    let lab = Lab::faulty(
        r#"if ($rm == "INVITE") { sl_send_reply("500", "<script>&\"'\x1b[2J"); exit; }"#,
    );
    let outcome = lab.run("call-flood");
    assert_eq!(
        outcome.count("emergency_calls", "refused"),
        60,
        "{}",
        outcome.text
    );
    assert!(
        outcome
            .html
            .contains("500 &lt;script&gt;&amp;&quot;&#39;?[2J"),
        "{}",
        outcome.text
    );
    assert!(!outcome.html.contains("<script") && !outcome.text.contains('\x1b'));
    assert_eq!(
        outcome.run()["emergency_calls"]["failures"]["500 <script>&\"'?[2J"],
        60
    );
}

#[test]
fn a_plan_that_cannot_work_is_refused() {
    let lab = Lab::empty();
    for (arguments, complaint) in [
        ("steady --handset-range=127.64.0.0/28", "has room for 14"),
        ("steady --rate=1,2", "only a sweep"),
        ("steady --patience=0", "must be above 0"),
        ("steady --domain=a>b", "expected 1 to 100 letters"),
        ("steady --svg=absent/plot.svg", "absent/plot.svg"),
    ] {
        let Outcome { success, text, .. } = lab.run(arguments);
        assert!(!success && text.contains(complaint), "{text}");
    }
}

#[test]
fn the_benchmark_runs_every_proxy() {
    let lab = Lab::for_benchmark();
    let outcome = lab.load(
        "overload --parts=sweep --multiples=0.1 --cpu-share=100 --shed-above=1 --handsets=50 \
         --warm-up=0 --duration=1 --mayday-config=config",
    );
    let runs = outcome.json["parts"][0]["runs"]
        .as_array()
        .expect(&outcome.text);
    let proxies = ["Mayday", "Kamailio", "Kamailio with shedding"];
    assert!(
        runs.iter().map(|run| &run["proxy"]).eq(&proxies),
        "{}",
        outcome.text
    );
    for run in runs {
        assert!(
            run["emergency_calls"]["completed"].as_u64() > Some(0),
            "{}",
            outcome.text
        );
        assert!(run["peak_rss_bytes"].as_u64() > Some(1 << 20));
    }
    let shed = |run: &Value| run["normal_calls"]["failures"]["503 Service Unavailable"].is_u64();
    assert!(!shed(&runs[1]) && shed(&runs[2]), "{}", outcome.text);
}

#[test]
fn protected_handsets_register_and_call() {
    let lab = Lab::for_benchmark();
    let Outcome { text, json, .. } = lab.load_isolated(
        "ipsec --parts=cost,emergency-sa,normal-sa --handsets=60 --in-flight=4 --warm-up=0 --rounds=1 \
         --turn=0.2 --cpu-shares=100 --emergency-rate=30 --flood-rate=50 --flood-duration=1 --rates=50 \
         --rate-duration=1 --mayday-config=config",
    );
    // The first part is there only if no call was lost and every message passed its checks.
    let parts = json["parts"].as_array().expect(&text);
    let names = parts.iter().map(|part| &part["name"]);
    assert!(names.eq(&["cost", "emergency SA", "normal SA"]), "{text}");
    for (part, caller) in parts[1..].iter().zip(["sos-registered", "registered"]) {
        let run = &part["runs"][0];
        let calls = &run["emergency_callers"][format!("{caller}, by number")];
        assert_eq!(calls["attempted"], 15, "{text}");
        for kind in [calls, &run["normal_calls"]] {
            assert!(kind["completed"].as_u64() > Some(0), "{text}");
            assert_eq!(kind["refused"], 0, "{text}");
        }
    }
}

#[test]
fn a_watched_proxy_is_scraped_and_writes_records() {
    let lab = Lab::for_benchmark();
    let Outcome { text, json, .. } = lab.load_isolated(
        "monitoring --calls=emergency --handsets=60 --in-flight=4 --warm-up=0 --rounds=1 --turn=0.2 \
         --mayday-config=config",
    );
    let figures = json["parts"][0]["figures"].as_array().expect(&text);
    for name in ["Scrapes", "Records written"] {
        let figure = figures.iter().find(|figure| figure["name"] == name);
        assert!(
            figure.expect(&text)["value"].as_f64() >= Some(1.0),
            "{text}"
        );
    }
}

#[test]
fn a_state_file_is_measured() {
    let lab = Lab::for_benchmark();
    let Outcome { text, json, .. } = lab.load_isolated(
        "state --parts=restore,held-calls,growth --many=200 --handsets=60 --refreshes=2 \
         --in-flight=4 --warm-up=0 --rounds=1 --turn=0.1 --mayday-config=config",
    );
    let names = [
        "Seconds until all were restored",
        "Ratio of CPU a call",
        "Records written",
    ];
    for (index, name) in names.into_iter().enumerate() {
        let figures = json["parts"][index]["figures"].as_array().expect(&text);
        let figure = figures.iter().find(|figure| figure["name"] == name);
        assert!(figure.expect(&text)["value"].as_f64() > Some(0.0), "{text}");
    }
}

/// A part is there only if no call was lost and every message passed its checks.
#[test]
fn the_targets_are_measured() {
    thread::scope(|scope| {
        for (arguments, parts, charts) in [
            ("--parts=tcp,registration,workers", 3, 3),
            ("--parts=memory,connections", 2, 0),
            ("--parts=scale", 1, 2),
            ("--parts=soak", 1, 2),
            // AF_XDP would take more than a user namespace gives.
            ("--parts=xdp-emergency --proxies=kamailio", 1, 1),
        ] {
            scope.spawn(move || {
                let Outcome { text, json, html, .. } = Lab::for_benchmark().load_isolated(&format!(
                    "targets {arguments} --handsets=60 --many=1000 --connections=50 --soak=4 --soak-rate=50 \
                     --in-flight=4 --warm-up=0 --rounds=1 --turn=0.05 --mayday-config=config"
                ));
                assert_eq!(json["parts"].as_array().map(Vec::len), Some(parts), "{text}");
                assert_eq!(html.matches("<svg").count(), charts, "{text}");
                for part in json["parts"].as_array().unwrap() {
                    assert!(part["figures"][0]["value"].as_f64() > Some(0.0), "{text}");
                }
            });
        }
    });
}
