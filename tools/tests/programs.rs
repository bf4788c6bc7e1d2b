//! The functions as programs of their own, at their default addresses, in a network namespace.

#[path = "../../tests/support/namespace.rs"]
mod namespace;

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpStream, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use mayday::{Config, Server};

use self::namespace::isolated;

const DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";
const CONFIG: &str = r#"
    node = { domain = "ims.mnc001.mcc001.3gppnetwork.org", workers = 1 }
    access.listen = ["udp:127.0.0.10:5060", "tcp:127.0.0.10:5060"]
    core = { listen = ["udp:127.0.0.11:5060"], registrars = ["sip:127.0.0.20:5080"], failover_after = "10s" }
    emergency = { ecscf = ["sip:127.0.0.31:5080"], failover_after = "10s" }
"#;

fn lab(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mayday-lab"));
    command.args(arguments.split(' '));
    command
}

struct Program {
    child: Child,
    lines: Receiver<String>,
}

impl Program {
    /// Returns once it has printed `ready`.
    fn start(arguments: &str, ready: &str) -> Self {
        let mut command = lab(arguments);
        let mut child = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
        let (out, (sender, lines)) = (child.stdout.take().unwrap(), mpsc::channel());
        std::thread::spawn(move || {
            BufReader::new(out)
                .lines()
                .try_for_each(|it| sender.send(it.unwrap()))
        });
        let program = Self { child, lines };
        program.expect(ready);
        program
    }

    #[track_caller]
    fn expect(&self, text: &str) {
        let next = || self.lines.recv_timeout(Duration::from_secs(30)).ok();
        assert!(
            std::iter::from_fn(next).any(|line| line.contains(text)),
            "no `{text}`"
        );
    }

    /// Returns once it has obeyed, which its answer to a second, unknown command shows.
    fn tell(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}\n?").unwrap();
        self.expect("commands:");
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[track_caller]
fn exits(arguments: &str, code: i32, text: &str) {
    let run = lab(arguments).output().unwrap();
    let out = String::from_utf8([run.stdout, run.stderr].concat()).unwrap();
    assert!(
        run.status.code() == Some(code) && out.contains(text),
        "{:?}\n{out}",
        run.status
    );
}

#[test]
fn with_no_arguments_they_carry_calls_and_the_exit_code_is_the_verdict() {
    isolated(|| {
        let _scscf = Program::start("scscf", "S-CSCF at 127.0.0.20:5080");
        let mut ecscf = Program::start("ecscf --console --call-back 0", "at 127.0.0.31:5080");
        let _proxy = Server::start(Config::parse(CONFIG, "test").unwrap()).unwrap();
        let _alice = Program::start("ue", "SUBSCRIBE");
        exits(
            "ue call +15555550101 --user bob --talk 0",
            0,
            "within a normal registration",
        );
        exits(
            "ue call 112 --user carol --location 1.5,2.5 --talk 0 --wait 30",
            0,
            "a PSAP is calling back",
        );
        for shown in [
            "tel:+15555550103",
            "location: 1.5 2.5",
            "the callback got 200 OK",
        ] {
            ecscf.expect(shown);
        }
        exits(
            "ue call +1 --user bob --pcscf tcp:127.0.0.10:5060",
            3,
            "<- 404 Not Found -",
        );
        exits("ue call 112 --pcscf tcp:127.0.0.10:5061", 4, "no answer");
        exits("ue call +1 --user carol", 6, "refused with 403");
        ecscf.tell("fail 480");
        exits("ue call 112 --no-sim", 5, "<- 380 Alternative Service -");
        exits("ue call 112 --user nobody", 1, "no such subscriber");
        exits("ue call <", 2, "expected a number");
        exits("ue call --help", 0, "REAL EMERGENCY CALL");
    });
}

#[test]
fn junk_does_not_end_a_function_and_text_from_the_network_is_escaped() {
    isolated(|| {
        let (ecscf, address) = (Program::start("ecscf", "E-CSCF at"), "127.0.0.31:5080");
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        for junk in [
            &b"\0\xff"[..],
            b"INVITE x SIP/2.0\r\nl: 99999999\r\n\r\n",
            b"SIP/2.0 200 OK\r\n\r\n",
        ] {
            socket.send_to(junk, address).unwrap();
            TcpStream::connect(address)
                .unwrap()
                .write_all(junk)
                .unwrap();
        }
        let message = "MESSAGE urn:service:sos SIP/2.0\r\nv: SIP/2.0/UDP 127.0.0.1;rport\r\n\
                       f: <sip:a@b>;tag=1\r\nt: <urn:service:sos>\r\ni: 1\r\nCSeq: 1 MESSAGE\r\n\
                       c: text/plain\r\n\r\nhelp\x1b[2J\nme";
        socket.send_to(message.as_bytes(), address).unwrap();
        ecscf.expect(r"text: help\u{1b}[2J\nme");
    });
}

#[test]
fn sipp_registers_by_digest_and_by_aka() {
    isolated(|| {
        let folder = tempfile::tempdir().unwrap();
        // SIPp takes keys as text, so these are sixteen letters each.
        let subscribers = format!(
            "[[subscriber]]\nimsi = '001011'\npassword = 'lab'\n\
             [[subscriber]]\nimsi = '001012'\nk = '{}'\nop = '{}'",
            "6b".repeat(16),
            "6f".repeat(16)
        );
        std::env::set_current_dir(&folder).unwrap();
        std::fs::write("subscribers.toml", subscribers).unwrap();
        let scscf = Program::start("scscf --subscribers subscribers.toml", "S-CSCF at");
        let aka = format!("aka_K={} aka_OP={}", "k".repeat(16), "o".repeat(16));
        for (imsi, secret, transport) in [("001011", "password=lab", "t1"), ("001012", &aka, "u1")]
        {
            let scenario = include_str!("support/register.xml")
                .replace("SECRET]", &format!("{secret}]"))
                .replace("[service]", imsi)
                .replace("[domain]", DOMAIN);
            std::fs::write("register.xml", scenario).unwrap();
            let run = Command::new("sipp")
                .args(
                    "127.0.0.20:5080 -sf register.xml -i 127.0.0.1 -m 1 -r 1000 -nostdin"
                        .split(' '),
                )
                .args(["-timeout", "30", "-timeout_error", "-t", transport])
                .output()
                .expect("cannot start sipp");
            assert!(
                run.status.success(),
                "{}",
                String::from_utf8_lossy(&run.stderr)
            );
            scscf.expect(&format!("{imsi}: registered for emergency"));
        }
    });
}
