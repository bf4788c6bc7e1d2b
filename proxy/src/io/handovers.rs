//! A worker's part in passing work through the mailboxes.

use super::Worker;
use crate::engine::{HandoverKind, Outbox};
use crate::flow::{Flow, WorkerId};
use crate::metrics::Reason;
use crate::overload::{Gauge, Pressure};

#[derive(Default)]
pub(super) struct Handovers {
    gauge: Gauge,
    /// That of the normal lane. A normal request gains nothing by getting into the other.
    pressure: Pressure,
    /// Workers that this batch has posted to.
    posted_to: Vec<WorkerId>,
}

impl Worker<'_> {
    pub(super) fn take_handovers(&mut self, emergency: bool) {
        let (mailbox, now) = (self.mailbox(), self.driver.now);
        let quota = self.intake.own_quota(now);
        let (mut taken, mut has_esp) = (0, false);
        for handover in std::iter::from_fn(|| mailbox.take(emergency)).take(quota) {
            taken += 1;
            if !emergency {
                let backlog = mailbox.backlog(now - handover.posted);
                self.handovers.pressure = self.handovers.gauge.observe(now, backlog);
            }
            if let HandoverKind::Esp = handover.kind {
                has_esp = true;
                let flow = Flow {
                    worker: self.driver.worker,
                    ..handover.flow
                };
                self.open_esp(flow, &handover.bytes);
                continue;
            }
            self.driver.set_pressure(self.handovers.pressure);
            self.driver
                .call(|engine, now, out| engine.handle_handover(now, &handover, out));
        }
        // As in its socket, the ESP that is left may hide an emergency request.
        if has_esp && taken == quota {
            self.driver.waiting.note_unread();
        }
    }

    pub(super) fn post_handovers(&mut self, sending: &mut Outbox) {
        for handover in sending.handovers.drain(..) {
            let to = handover.to;
            if !self.crew.mailbox(to).post(handover) {
                self.driver.count(Reason::HandoverFull);
            } else if !self.handovers.posted_to.contains(&to) {
                self.handovers.posted_to.push(to);
            }
        }
        for to in self.handovers.posted_to.drain(..) {
            self.crew.mailbox(to).ring();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, SocketAddr};
    use std::time::Duration;

    use super::*;
    use crate::config::Config;
    use crate::engine::Shared;
    use crate::flow::{Side, Transport, owner, steering_hash};
    use crate::io::mailbox::tests::handover;
    use crate::io::sockets::tests::listen_anywhere;
    use crate::io::worker::tests::crew;
    use crate::io::{Crew, Lane};
    use crate::overload::{Backlog, Turn};
    use crate::time::Time;

    const CONFIG: &str = r#"
        node = { domain = "ims.example", workers = 2 }
        access = { listen = ["udp:127.0.0.1:5060"], security = ["ip"] }
        core = { listen = ["udp:127.0.0.1:5062"], registrars = ["sip:127.0.0.1:5080"] }
        emergency = { ecscf = [{ uri = "sip:127.0.0.1:5082" }] }
    "#;

    fn two_workers() -> Crew {
        let shared = Shared::new(Config::parse(CONFIG, "test").unwrap(), [0; 32]);
        let ip = [127, 82, 0, 2].into();
        let sockets = [(); 2].map(|()| listen_anywhere(Side::Access, Transport::Udp, ip, 1).1);
        crew(shared, sockets.into())
    }

    /// Worker 1 gets a request of one of worker 0's handsets, and posts it.
    fn misdeliver(worker: &mut Worker, lane: Lane, method: &str, uri: &str) {
        let ips = (1..).map(|host| IpAddr::from([127, 82, 1, host]));
        let mut ips = ips.filter(|&ip| owner(steering_hash(ip), 2) == WorkerId(0));
        let from = SocketAddr::new(ips.next().unwrap(), 5060);
        let id = worker.driver.now.as_nanos();
        let request = format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {from};branch=z9hG4bK{id}\r\nMax-Forwards: 70\r\n\
             From: <sip:a@ims.example>;tag=a\r\nTo: <sip:a@ims.example>\r\nCall-ID: {id}\r\n\
             CSeq: 1 {method}\r\nContact: <sip:{from}>\r\nContent-Length: 0\r\n\r\n"
        );
        worker.handle_datagram(lane as usize, from, request.as_bytes());
        // As the AF_XDP back end does.
        worker.driver.out.handovers[0].emergency = lane == Lane::Emergency;
        worker.prepare_output(&mut Outbox::default());
    }

    #[test]
    fn a_cancel_that_may_have_overtaken_its_invite_is_not_refused() {
        let crew = two_workers();
        let [mut owner, mut other] = [0, 1].map(|id| Worker::new(&crew, WorkerId(id)).unwrap());
        for (is_behind, refused) in [(true, 0), (false, 1)] {
            let (now, new) = (other.driver.now, Lane::New as usize);
            (other.intake).observe(now, new, (1, is_behind), Backlog::default());
            misdeliver(&mut other, Lane::Register, "CANCEL", "tel:123");
            owner.take_handovers(false);
            let refusals = owner.driver.counters().refusals(Reason::NotRegistered);
            assert_eq!(refusals.get(), refused);
        }
    }

    #[test]
    fn new_calls_wait_while_esp_is_left_in_the_mailbox() {
        let crew = two_workers();
        let mut worker = Worker::new(&crew, WorkerId(0)).unwrap();
        let quota = worker.intake.own_quota(worker.driver.now);
        for (packets, turn) in [(quota - 1, Turn::Now), (quota + 1, Turn::Later)] {
            for _ in 0..packets {
                let mut packet = handover(false, 100);
                packet.kind = HandoverKind::Esp;
                worker.mailbox().post(packet);
            }
            worker.begin_batch();
            worker.take_handovers(false);
            let driver = &mut worker.driver;
            assert_eq!(driver.waiting.next_turn(driver.now, false).0, turn);
        }
    }

    #[test]
    fn the_emergency_lane_saves_only_emergency_requests_from_shedding() {
        let crew = two_workers();
        let [mut owner, mut other] = [0, 1].map(|id| Worker::new(&crew, WorkerId(id)).unwrap());
        let mailbox = owner.mailbox();
        (0..4000).for_each(|_| assert!(mailbox.post(handover(false, 1000))));
        for millis in [1000, 1200] {
            owner.driver.now = Time::after_origin(Duration::from_millis(millis));
            owner.take_handovers(false);
        }
        let mut is_forwarded = |owner: &mut Worker, method, uri| {
            other.driver.now = other.driver.now + Duration::from_millis(1);
            misdeliver(&mut other, Lane::Emergency, method, uri);
            owner.driver.out.clear();
            owner.take_handovers(true);
            (owner.driver.out.transmits.iter()).any(|it| it.flow.remote.port() >= 5080)
        };
        assert!(is_forwarded(&mut owner, "INVITE", "urn:service:sos"));
        assert!(!is_forwarded(&mut owner, "REGISTER", "sip:ims.example"));
        while mailbox.has_handovers() {
            owner.take_handovers(false);
        }
        assert!(is_forwarded(&mut owner, "REGISTER", "sip:ims.example"));
    }
}
