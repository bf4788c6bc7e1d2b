//! What cannot be brought about from outside.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use crossbeam::channel;

use crate::flow::WorkerId;
use crate::{Config, Server};

#[test]
fn health_fails_while_a_worker_is_stalled() {
    let [_, _, high, low] = std::process::id().to_be_bytes();
    let ip = Ipv4Addr::new(127, 113, high, low);
    let config = format!(
        "node = {{ domain = 'lab.invalid', workers = 2, backend = 'epoll' }}
        access = {{ listen = ['udp:{ip}:5060'], security = ['ip'] }}
        core = {{ listen = ['udp:{ip}:5062'], registrars = ['sip:{ip}:5064'] }}
        emergency.ecscf = ['sip:{ip}:5066']
        admin.listen = '{ip}'"
    );
    let server = Server::start(Config::parse(&config, "test").unwrap()).unwrap();
    let get = |path: &str| {
        let (mut stream, mut text) = (TcpStream::connect((ip, 9060)).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut text).unwrap();
        text
    };
    let (release, held) = channel::bounded::<()>(0);
    let crew = &server.control().crew;
    crew.send_on(WorkerId(1), Box::new(move |_, _| _ = held.recv()));
    let health = get("/healthz");
    assert!(
        health.starts_with("HTTP/1.1 503") && health.contains("worker 1 has stalled"),
        "{health}"
    );
    assert!(get("/metrics").starts_with("HTTP/1.1 200"));
    drop(release);
    assert!((0..10).any(|_| get("/healthz").starts_with("HTTP/1.1 200")));
}
