//! A simulation of re-authentication during a call, over a radio link that loses, repeats, delays
//! and reorders. The handset follows TS 33.203 7.4.1a.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use fastrand::Rng;

use super::phone::{Phone, Sas, granted};
use super::{registered, sa_count};
use crate::lab::{ANSWERED, CALLEE, Lab, SCSCF, field, request_of_callee, response};
use crate::simulation::network::{Agenda, Ms, Weather};

const REAUTHENTICATIONS: usize = 50;
const RETRANSMISSION: Ms = 500;

/// Between two authentications. Nothing of the last is then on its way.
const REST: Ms = 6_500;

enum Event {
    /// Each with whether it is the first copy.
    ToProxy(Vec<u8>, bool),
    ToPhone(Vec<u8>),
    Retransmit(u32),
    Talk,
    Reauthenticate,
}

struct Run {
    rng: Rng,
    weather: Weather,
    agenda: Agenda<Event>,
    lab: Lab,
    phone: Phone,
    invite: String,
    /// Oldest first. The handset sends on `sets[current]`.
    sets: Vec<Sas>,
    current: usize,
    /// The handset's requests that await their response, by CSeq, with the set of a REGISTER.
    pending: BTreeMap<u32, (String, Option<usize>)>,
    /// The same for the core, whose link is sound.
    unanswered: Vec<u32>,
    cseq: u32,
    /// How often each message has been lost. The link gives in at last.
    losses: HashMap<String, u8>,
    done: usize,
}

fn cseq_of(message: &str) -> u32 {
    let cseq = field(message, "CSeq");
    cseq.split(' ').next().unwrap().parse().unwrap()
}

impl Run {
    fn new(seed: u64) -> Self {
        let (mut lab, phone, sas, _) = registered();
        sas.send(&phone.request("INVITE", CALLEE, ""), &mut lab);
        let invite = lab.last(SCSCF, "INVITE");
        lab.receive(SCSCF, response(&invite, 200, ""));
        lab.reset();
        let mut rng = Rng::with_seed(seed);
        Self {
            weather: Weather::new(&mut rng),
            agenda: Agenda::new(),
            sets: vec![sas],
            current: 0,
            pending: BTreeMap::new(),
            unanswered: Vec::new(),
            cseq: 1,
            losses: HashMap::new(),
            done: 0,
            rng,
            lab,
            phone,
            invite,
        }
    }

    fn run(mut self) -> usize {
        self.agenda.add(0, Event::Talk);
        self.agenda.add(1_000, Event::Reauthenticate);
        let mut end = Ms::MAX;
        while self.agenda.now < end {
            let before = self.agenda.now;
            let event = self.agenda.next_until(before + 100);
            self.lab
                .advance(Duration::from_millis(self.agenda.now - before));
            event.into_iter().for_each(|event| self.handle(event));
            self.carry_output();
            if self.done == REAUTHENTICATIONS {
                end = end.min(self.agenda.now + 60_000);
            }
            assert!(self.agenda.now < 2_000_000, "an authentication never ends");
        }
        assert!(self.pending.is_empty() && self.unanswered.is_empty());
        assert_eq!((sa_count(&self.lab), self.lab.tables().dialogs), (4, 1));
        self.losses.len()
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::ToProxy(packet, is_first) => {
                let is_taken = self.lab.receive_esp(&self.phone.at(0), &packet);
                assert_eq!(is_taken, is_first, "at {} ms", self.agenda.now);
            }
            Event::ToPhone(packet) => {
                // It keeps the set before its current one, and any temporary one.
                let mut kept = self.sets[self.current.saturating_sub(1)..].iter();
                let message = kept.find_map(|sas| sas.open(&packet));
                self.hear(&message.expect("the handset has no such SA"));
            }
            Event::Retransmit(cseq) => {
                if let Some((request, set)) = self.pending.get(&cseq).cloned() {
                    self.send(&request, set);
                    self.agenda.add(RETRANSMISSION, Event::Retransmit(cseq));
                }
            }
            Event::Talk => {
                // The last one shows the proxy that the last set is in use.
                if self.done == REAUTHENTICATIONS || self.rng.bool() {
                    self.ask(self.phone.request("INFO", CALLEE, ANSWERED), None);
                } else {
                    let info = self.numbered(request_of_callee("INFO", SCSCF, &self.invite, ""));
                    self.unanswered.push(self.cseq);
                    self.lab.receive(SCSCF, info);
                }
                if self.done < REAUTHENTICATIONS {
                    self.agenda.add(self.rng.u64(..1_200), Event::Talk);
                }
            }
            Event::Reauthenticate => {
                self.phone.renew_offer();
                self.ask(self.phone.register(&self.lab, "", ""), Some(self.current));
            }
        }
    }

    fn hear(&mut self, message: &str) {
        let Some(status) = message.strip_prefix("SIP/2.0 ").map(|rest| &rest[..3]) else {
            return self.send(&response(message, 200, ""), None);
        };
        match (status, self.pending.remove(&cseq_of(message))) {
            (_, None) | ("200", Some((_, None))) => {}
            ("401", _) => {
                let sas = self.phone.take_challenge(message);
                let answer = self.phone.answer(&self.lab, &sas);
                self.sets.push(sas);
                self.ask(answer, Some(self.sets.len() - 1));
            }
            ("200", Some((_, Some(set)))) => {
                (self.current, self.done) = (set, self.done + 1);
                if self.done < REAUTHENTICATIONS {
                    self.agenda.add(REST, Event::Reauthenticate);
                }
            }
            _ => panic!("{message}"),
        }
    }

    fn numbered(&mut self, request: String) -> String {
        self.cseq += 1;
        request.replace("CSeq: 1 ", &format!("CSeq: {} ", self.cseq))
    }

    fn ask(&mut self, request: String, set: Option<usize>) {
        let request = self.numbered(request);
        self.pending.insert(self.cseq, (request, set));
        self.agenda.add(0, Event::Retransmit(self.cseq));
    }

    fn send(&mut self, message: &str, set: Option<usize>) {
        let packet = self.sets[set.unwrap_or(self.current)].seal(message);
        for (copy, delay) in self.delays(message).into_iter().enumerate() {
            self.agenda
                .add(delay, Event::ToProxy(packet.clone(), copy == 0));
        }
    }

    /// Of the copies that arrive, in order.
    fn delays(&mut self, message: &str) -> Vec<Ms> {
        let mut copies = self.weather.copies(&mut self.rng);
        if copies == 0 {
            let losses = self.losses.entry(message.into()).or_default();
            *losses += 1;
            copies = usize::from(*losses > 2);
        }
        let mut delays: Vec<_> = (0..copies)
            .map(|_| self.weather.delay(&mut self.rng))
            .collect();
        delays.sort_unstable();
        delays
    }

    fn carry_output(&mut self) {
        while !self.lab.sent.is_empty() {
            let sent = self.lab.sent.remove(0);
            let text = &sent.text;
            if sent.to != SCSCF {
                let message = self.sets.iter().rev().find_map(|sas| sas.open(&sent.bytes));
                for delay in self.delays(&message.expect("it is not within ESP")) {
                    self.agenda.add(delay, Event::ToPhone(sent.bytes.clone()));
                }
            } else if text.starts_with("SIP/2.0 200") {
                self.unanswered.retain(|&cseq| cseq != cseq_of(text));
            } else if text.contains("response=\"\"") {
                self.lab.receive(SCSCF, self.phone.challenge(text));
            } else if !text.starts_with("SIP/2.0 100") {
                self.lab.receive(SCSCF, granted(text, 600));
            }
        }
    }
}

#[test]
fn no_message_is_lost_in_fifty_reauthentications_under_loss() {
    let seeds = std::env::var("MAYDAY_SEEDS").map_or(8, |count| count.parse().unwrap());
    let run = |seed| {
        println!("seed {seed}");
        Run::new(seed).run()
    };
    assert!((0..seeds).map(run).sum::<usize>() > 100);
}
