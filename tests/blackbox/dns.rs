//! Host names (RFC 3263), served by dnsmasq.

use std::net::{SocketAddr, UdpSocket};
use std::process::Command;

use crate::harness::*;

/// Serves `options`, in which `$N.` stands for the lab's network, until dropped.
fn dnsmasq(address: SocketAddr, options: &[&str]) -> Process {
    let ip = address.ip().to_string();
    let network = ip.trim_end_matches(char::is_numeric);
    let mut command = Command::new("dnsmasq");
    command
        .args([
            "--no-daemon",
            "--conf-file=/dev/null",
            "--no-resolv",
            "--no-hosts",
        ])
        .args([
            "--bind-interfaces",
            "--local=/test/",
            "--log-queries",
            "--local-ttl=1",
        ])
        .args([
            format!("--listen-address={ip}"),
            format!("--port={}", address.port()),
        ])
        .args(options.iter().map(|option| option.replace("$N.", network)));
    let process = Process::spawn(command, &[]);
    eventually("dnsmasq", || {
        process.log().contains("started").then_some(())
    });
    process
}

/// Starts dnsmasq before the proxy.
fn start(setup: Setup, options: &[&str]) -> (Lab, Process) {
    let mut server = None;
    let lab = setup.start_with(|config| {
        let table: toml::Table = config.parse().unwrap();
        let address = table["dns"]["servers"][0].as_str().unwrap();
        server = Some(dnsmasq(address.parse().unwrap(), options));
        Proxy::spawn(mayday(), config)
    });
    (lab, server.unwrap())
}

fn udp_core() -> Setup {
    Setup {
        core: Transport::Udp,
        ..Setup::default()
    }
}

const ECSCFS: [&str; 4] = [
    "--srv-host=_sip._udp.ecscf.test,second.test,5060,20,0",
    "--srv-host=_sip._udp.ecscf.test,first.test,5060,10,0",
    "--host-record=first.test,$N.32",
    "--host-record=second.test,$N.33",
];

#[test]
fn named_ecscfs_are_tried_in_the_order_of_srv_and_are_trusted() {
    let setup = udp_core().config("emergency.ecscf = ['sip:ecscf.test']");
    let (lab, _dns) = start(setup, &ECSCFS);
    let caller = lab.handset();
    let sent = caller.send(caller.invite("tel:112"));
    let first = lab.ecscf[1].expect(&sent);
    assert_eq!(first.values("Route"), ["<sip:ecscf.test;lr>"]);
    lab.ecscf[1].answer(&first, 503);
    let call = Call::accept(&caller, &lab.ecscf[2], lab.ecscf[2].expect(&sent));
    call.callee.exchange(&call.caller, "BYE");
}

#[test]
fn naptr_chooses_the_transport_and_aaaa_serves_ipv6() {
    let setup = Setup {
        core: Transport::Tcp,
        ..Setup::default()
    };
    let setup = setup
        .config("core.listen = ['udp:$CORE', 'tcp:$CORE']\ncore.registrars = ['sip:icscf.test']");
    let (lab, _dns) = start(
        setup,
        &[
            "--naptr-record=icscf.test,20,1,s,SIP+D2U,,_sip._udp.icscf.test",
            "--naptr-record=icscf.test,5,1,s,SIP+D2S,,_sip._sctp.icscf.test",
            "--naptr-record=icscf.test,10,1,S,SIP+D2T,,stream.test",
            "--srv-host=_sip._udp.icscf.test,wrong.test,5060",
            "--srv-host=stream.test,right.test,5060",
            "--host-record=wrong.test,$N.21",
            "--host-record=right.test,$N.20",
        ],
    );
    assert_eq!(lab.register(&lab.handset()).origin().0, Transport::Tcp);

    let setup = Setup {
        core_ipv6: true,
        ..udp_core()
    };
    let (lab, dns) = start(setup, &["--host-record=six.test,$N.22,::1"]);
    let (handset, port) = (lab.handset(), lab.scscf.source().port());
    register_through(&lab, &handset, &format!("<sip:six.test:{port};lr>"));
    await_name(&dns, "AAAA", "six.test");
    lab.scscf.expect(&handset.send(handset.message(CALLEE)));
}

fn register_through(lab: &Lab, handset: &Handset, route: &str) {
    lab.register_with(handset, handset.register(), |ok| {
        ok.set("Service-Route", route)
    });
}

/// The first request may go to the peer that gave the name, if the answer from DNS is slow.
fn await_name(dns: &Process, kind: &str, name: &str) {
    let asked = |log: String| log.matches(&format!("query[{kind}] {name} ")).count() > 1;
    eventually(name, || asked(dns.log()).then_some(()));
}

#[test]
fn names_in_service_route_and_record_route_are_followed_with_failover() {
    let (lab, dns) = start(
        udp_core(),
        &[
            "--srv-host=_sip._udp.scscf.test,busy.test,5060,1",
            "--srv-host=_sip._udp.scscf.test,spare.test,5060,2",
            "--host-record=busy.test,$N.21",
            "--host-record=spare.test,$N.22",
            "--host-record=as.test,$N.33",
        ],
    );
    let (handset, route) = (lab.handset(), "<sip:orig@SCSCF.test;lr>");
    register_through(&lab, &handset, route);
    await_name(&dns, "A", "spare.test");
    let sent = handset.send(handset.invite(CALLEE));
    lab.registrars[1].answer(&lab.registrars[1].expect(&sent), 503);
    let invite = lab.scscf.expect(&sent);
    assert_eq!(invite.values("Route"), [route]);

    let recorded = format!("<sip:as.test:5060;lr>, {}", invite.header("Record-Route"));
    lab.scscf.send(
        lab.scscf
            .response(&invite, 200)
            .set("Record-Route", recorded),
    );
    let dialog = Dialog::of_caller(&handset, &handset.expect_status(&sent, 200));
    await_name(&dns, "A", "as.test");
    let ack = lab.ecscf[2].expect(&handset.send(dialog.request("ACK")));
    assert_eq!(ack.values("Route"), ["<sip:as.test:5060;lr>"]);
}

#[test]
fn known_addresses_outlast_dns_and_new_ones_are_found_when_it_is_back() {
    let setup = udp_core().config("emergency.ecscf = ['sip:ecscf.test']");
    let (lab, dns) = start(setup, &ECSCFS);
    let logged = |text: &str| {
        eventually(text, || {
            lab.proxy.process.log().contains(text).then_some(())
        })
    };
    drop(dns);
    logged("ecscf.test does not resolve");
    let caller = lab.handset();
    connect(&caller, &lab.ecscf[1], caller.invite("tel:112")).hang_up();

    let _dns = dnsmasq(
        lab.network.name_server(),
        &["--host-record=ecscf.test,$N.31"],
    );
    logged("ecscf.test resolves again");
    connect(&caller, &lab.ecscf[0], caller.invite("tel:112")).hang_up();
}

#[test]
fn with_dns_silent_from_the_start_calls_go_where_they_can() {
    let setup = udp_core()
        .config("emergency.ecscf = [{ uri = 'sip:ecscf.test', priority = 0 }, '$ECSCF1']");
    let mut silent = None;
    let lab = setup.start_with(|config| {
        let table: toml::Table = config.parse().unwrap();
        silent = UdpSocket::bind(table["dns"]["servers"][0].as_str().unwrap()).ok();
        Proxy::spawn(mayday(), config)
    });
    assert!(silent.is_some());
    let handset = lab.handset();
    connect(&handset, &lab.ecscf[1], handset.invite("tel:112")).hang_up();

    register_through(&lab, &handset, "<sip:scscf.test;lr>");
    let sent = handset.send(handset.invite(CALLEE));
    let cancel = handset.send(sent.cancel());
    let invite = lab.registrars[0].expect(&sent);
    assert_eq!(invite.values("Route"), ["<sip:scscf.test;lr>"]);
    handset.expect_status(&cancel, 200);
}

#[test]
fn a_handset_cannot_have_a_name_looked_up() {
    let (lab, dns) = start(udp_core(), &["--host-record=scscf.test,$N.22"]);
    let handset = lab.handset();
    let with_names = |message: Sip| {
        ["Route", "Record-Route", "Path", "Service-Route"]
            .into_iter()
            .fold(message, |message, name| {
                message.with(name, "<sip:bait.test;lr>")
            })
            .set("Contact", "<sip:bait.test>")
    };
    lab.register_with(&handset, with_names(handset.register()), |ok| {
        ok.set("Contact", "<sip:bait.test>;expires=600")
    });
    for (callee, uri) in [
        (&lab.scscf, "sip:user@bait.test"),
        (&lab.ecscf[0], "sip:112@bait.test"),
    ] {
        connect(&handset, callee, with_names(handset.invite(uri))).hang_up();
    }
    let invite = handset.expect(
        &lab.scscf.send(
            lab.terminating(&handset, "INVITE")
                .set("Contact", "<sip:bait.test>"),
        ),
    );
    handset.send(with_names(handset.response(&invite, 200)));
    lab.scscf.expect_status(&invite, 200);

    register_through(&lab, &lab.handset(), "<sip:scscf.test:5060;lr>");
    await_name(&dns, "A", "scscf.test");
    assert!(!dns.log().contains("bait"), "{}", dns.log());
}

#[test]
fn a_tls_server_must_prove_the_name_in_the_uri() {
    let setup =
        Setup::over(Transport::Udp, Transport::Tls).config("emergency.ecscf = ['sips:ecscf.test']");
    let records = ECSCFS.map(|record| record.replace("_sip._udp", "_sips._tcp"));
    let (lab, _dns) = start(setup, &records.each_ref().map(String::as_str));
    for (server, name) in lab.ecscf[1..].iter().zip(["first.test", "ecscf.test"]) {
        server.identity.replace(Some(AUTHORITY.issue(&[name])));
    }
    let caller = lab.handset();
    let sent = caller.send(caller.invite("tel:112"));
    assert_eq!(Party::first_to_receive(&lab.ecscf, &sent).0, 2);
}

#[test]
fn a_name_in_the_hosts_file_needs_no_name_server() {
    leave_the_host();
    let ecscf = UdpSocket::bind("127.0.0.1:0").unwrap();
    ecscf.set_read_timeout(Some(PATIENCE)).unwrap();
    let port = ecscf.local_addr().unwrap().port();
    let lab = udp_core()
        .config(&format!("emergency.ecscf = ['sip:localhost:{port}']"))
        .start();
    let caller = lab.handset();
    caller.send(caller.invite("tel:112"));
    let mut request = [0; 4096];
    ecscf.recv(&mut request).unwrap();
    assert!(request.starts_with(b"INVITE urn:service:sos "));
}
