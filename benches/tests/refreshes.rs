//! Registrations that are refreshed again and again leave memory flat.

use std::time::Duration;

use mayday::Config;
use mayday::internals::{Engine, Flow, ListenerId, Outbox, Shared, Time, WorkerId};

const HANDSETS: u32 = 200;
const CONFIG: &str = r#"
    node = { domain = "ims.example", workers = 1 }
    access.listen = ["udp:127.0.0.10:5060", "tcp:127.0.0.10:5060"]
    core = { listen = "udp:127.0.0.11:5060", registrars = "sip:127.0.0.20" }
    emergency.enabled = false
"#;

struct Lab {
    engine: Engine,
    out: Outbox,
    now: Time,
    refreshes: u32,
    accepted: u32,
}

impl Lab {
    /// Half of the handsets use TCP from behind a NAT, with a new connection each time.
    fn refresh(&mut self) {
        self.refreshes += 1;
        self.now = self.now + Duration::from_millis(20);
        let (number, user) = (self.refreshes, self.refreshes % HANDSETS);
        let (listener, via, port) = match user % 2 {
            0 => (0, format!("UDP 127.0.1.{user}"), 5060),
            _ => (
                1,
                "TCP 127.9.9.9".into(),
                10_000 + (number / HANDSETS) as u16,
            ),
        };
        let register = format!(
            "REGISTER sip:ims.example SIP/2.0\r\nVia: SIP/2.0/{via};keep;branch=z9hG4bK{number}\r\n\
             From: <sip:{user}@ims.example>;tag={number}\r\nTo: <sip:{user}@ims.example>\r\nCall-ID: {user}\r\n\
             CSeq: {number} REGISTER\r\nContact: <sip:{user}@127.9.9.9>;expires=600\r\nContent-Length: 0\r\n\r\n"
        );
        let flow = Flow::new(
            ListenerId(listener),
            ([127, 0, 1, user as u8], port).into(),
            WorkerId(0),
        );
        self.engine
            .handle_message(self.now, flow, register.as_bytes(), &mut self.out);
        while self
            .engine
            .poll_timeout()
            .is_some_and(|due| due <= self.now)
        {
            self.engine.handle_timeout(self.now, &mut self.out);
        }
        // The core accepts every request.
        while let Some(sent) = self.out.transmits.pop() {
            let message = str::from_utf8(&self.out.bytes[sent.range]).unwrap();
            let (start, fields) = message.split_once("\r\n").unwrap();
            if start.starts_with("SIP/2.0 200") {
                self.accepted += 1;
                continue;
            }
            let ok = format!(
                "SIP/2.0 200 OK\r\nService-Route: <sip:orig@127.0.0.20;lr>\r\n\
                 P-Associated-URI: <sip:{user}@ims.example>, <tel:+1555{number:07}>\r\n{fields}"
            );
            self.engine
                .handle_message(self.now, sent.flow, ok.as_bytes(), &mut self.out);
        }
        self.out.clear();
    }
}

#[test]
fn a_hundred_thousand_refreshes_leave_memory_flat() {
    let shared = Shared::new(Config::parse(CONFIG, "test").unwrap(), [1; 32]);
    let mut lab = Lab {
        engine: Engine::new(shared.clone(), WorkerId(0), Time::default()),
        out: Outbox::default(),
        now: Time::default(),
        refreshes: 0,
        accepted: 0,
    };
    let mut growth = |refreshes| {
        allocation_counter::measure(|| (0..refreshes).for_each(|_| lab.refresh())).bytes_current
    };
    // Long enough for the finished transactions to reach their steady number.
    let (warm_up, growth) = (growth(10_000), growth(100_000));
    println!("{warm_up} bytes in the warm-up, {growth} after it");
    assert!(warm_up > 100_000, "the counter sees nothing");
    assert!(growth < 100_000, "{growth} bytes");
    assert_eq!(
        (lab.accepted, shared.table_sizes().registrations),
        (lab.refreshes, HANDSETS.into())
    );
}
