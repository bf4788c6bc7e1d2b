//! One Rx session: what the PCRF has yet to be told, and what its word means for the call
//! (TS 29.214 4.4).

use std::rc::Rc;
use std::time::Duration;

use mayday_diameter::{Message, avp, command, result, specific_action};

use super::Local;
use super::media::Negotiation;
use super::messages::read_identities;
use super::peer::{Class, Health, Origin, Peer, Place};
use crate::policy::{Description, Event, Opening, SessionId};
use crate::time::Time;

/// The least and the most time before what no peer could deliver is tried again.
const RETRY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(32)];

/// A request, as far as needed to tell a retransmission from a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Task {
    Authorise {
        version: u32,
        is_final: bool,
    },
    /// For the PCRF that `holder` has led to.
    Terminate {
        holder: usize,
    },
}

/// A set of peers.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Peers(u32);

impl Peers {
    fn has(self, peer: usize) -> bool {
        self.0 & 1 << peer != 0
    }

    fn set(&mut self, peer: usize, is_member: bool) {
        self.0 = self.0 & !(1 << peer) | u32::from(is_member) << peer;
    }
}

pub(super) struct Session {
    pub(super) id: SessionId,
    /// Its Session-Id, if another process made that.
    pub(super) inherited: Option<Box<[u8]>>,
    /// Its description has moved to `media`.
    pub(super) opening: Box<Opening>,
    pub(super) media: Negotiation,
    /// Counts the changes. A PCRF has answered up to `settled`.
    version: u32,
    settled: u32,
    /// The PCRF that has accepted it, and the peer through which.
    pub(super) home: Option<(usize, Rc<Origin>)>,
    /// Those that have had an AAR and may have acted on it. Each is owed an STR.
    holders: Peers,
    /// Whether the AAR in flight made its peer a holder.
    is_new_holder: bool,
    /// Those that have failed the present request.
    tried: Peers,
    /// The End-to-End Identifier of the last request, until that is answered.
    unanswered: Option<(Task, u32)>,
    is_in_flight: bool,
    /// The wait before the last try. Zero until no peer could deliver a request.
    pause: Duration,
    retry_at: Option<Time>,
    pub(super) is_authorised: bool,
    /// Whether the worker has been told to end the call.
    pub(super) is_released: bool,
    /// Media components without a bearer, each with the end of its grace.
    losses: Vec<(u32, Time)>,
    pub(super) closed: Option<Time>,
    /// In which peer's queue it is, and where.
    pub(super) place: Option<(usize, Place)>,
    /// Its entry among the client's timers.
    pub(super) timer: Time,
}

impl Session {
    pub(super) fn new(id: SessionId, mut opening: Box<Opening>) -> Self {
        let mut media = Negotiation::default();
        let has_offer = (opening.description.take()).is_some_and(|offer| media.handle(&offer));
        Self {
            id,
            version: u32::from(has_offer || opening.service.is_some() || opening.wants_identities),
            inherited: None,
            opening,
            media,
            settled: 0,
            home: None,
            holders: Peers::default(),
            is_new_holder: false,
            tried: Peers::default(),
            unanswered: None,
            is_in_flight: false,
            pause: Duration::ZERO,
            retry_at: None,
            is_authorised: false,
            is_released: false,
            losses: Vec::new(),
            closed: None,
            place: None,
            timer: Time::NEVER,
        }
    }

    /// A PCRF has accepted it as it is.
    pub(super) fn settle_at(&mut self, peer: usize, origin: Rc<Origin>) {
        (self.home, self.settled) = (Some((peer, origin)), self.version);
        self.holders.set(peer, true);
    }

    pub(super) fn describe(&mut self, description: &Description) {
        if self.closed.is_none() && self.media.handle(description) {
            self.version = self.version.wrapping_add(1);
            (self.losses).retain(|(lost, _)| self.media.active().any(|number| number == *lost));
            self.start_afresh();
        }
    }

    pub(super) fn close(&mut self, now: Time) {
        self.closed = Some(now);
        (self.media, self.losses) = Default::default();
        self.version = self.version.wrapping_add(1);
        self.start_afresh();
    }

    /// A peer has come up.
    pub(super) fn resume(&mut self) -> bool {
        let was_stuck = !self.pause.is_zero() && !self.is_in_flight && self.place.is_none();
        if was_stuck {
            self.retry_at = None;
        }
        was_stuck
    }

    pub(super) fn is_over(&self) -> bool {
        self.is_ending() && self.holders == Peers::default()
    }

    /// Whether a request should leave now.
    pub(super) fn is_due(&self) -> bool {
        let has_news = match self.is_ending() {
            true => !self.is_over(),
            false => {
                self.version != self.settled && !self.is_released || self.opening.wants_identities
            }
        };
        has_news && !self.is_in_flight && self.retry_at.is_none()
    }

    pub(super) fn class(&self) -> Class {
        match (self.id.emergency, self.pause.is_zero(), self.is_ending()) {
            (true, true, false) => Class::Emergency,
            (true, ..) => Class::OtherEmergency,
            (false, true, true) => Class::Ending,
            (false, true, false) => Class::Normal,
            (false, false, _) => Class::Retry,
        }
    }

    /// The best peer for its next request.
    pub(super) fn route(&self, peers: &[Peer]) -> Option<usize> {
        let is_own = |index| self.home.as_ref().is_some_and(|(own, _)| *own == index);
        (peers.iter().enumerate())
            .filter(|&(index, peer)| peer.health() != Health::Down && !self.tried.has(index))
            .filter(|&(index, peer)| self.task(index, peer).is_some())
            .min_by_key(|&(index, peer)| (peer.health(), !is_own(index)))
            .map(|(index, _)| index)
    }

    /// The request that `peer` can take.
    pub(super) fn task(&self, index: usize, peer: &Peer) -> Option<Task> {
        let leads_home = |(own, host): &&(usize, Rc<Origin>)| {
            *own == index || peer.is_agent || peer.origin.host == host.host
        };
        let home = self.home.as_ref().filter(leads_home).map(|(own, _)| *own);
        if self.is_ending() {
            let holder = home.or(self.holders.has(index).then_some(index))?;
            return Some(Task::Terminate { holder });
        }
        (self.home.is_none() || home.is_some()).then_some(Task::Authorise {
            version: self.version,
            is_final: self.media.is_answered(),
        })
    }

    /// The PCRF that `task` is for, if it is for a certain one.
    pub(super) fn destination(&self, task: Task) -> Option<&Origin> {
        let (own, origin) = self.home.as_ref()?;
        (!matches!(task, Task::Terminate { holder } if holder != *own)).then_some(origin)
    }

    /// Returns the End-to-End Identifier, which is `fresh` unless this is a retransmission.
    pub(super) fn note_sent(&mut self, peer: usize, task: Task, fresh: u32) -> u32 {
        let repeated = self.unanswered.filter(|(last, _)| *last == task);
        let end_to_end = repeated.map_or(fresh, |(_, id)| id);
        (self.unanswered, self.is_in_flight) = (Some((task, end_to_end)), true);
        self.is_new_holder = self.home.is_none() && !self.is_ending() && !self.holders.has(peer);
        if self.is_new_holder {
            self.holders.set(peer, true);
        }
        end_to_end
    }

    /// `peer` has given no answer, or could not deliver.
    pub(super) fn handle_unanswered(&mut self, peer: usize, task: Task) {
        self.is_in_flight = false;
        // An STR is worth a try where the AAR has failed.
        if matches!(task, Task::Terminate { .. }) == self.is_ending() {
            self.tried.set(peer, true);
        }
    }

    /// No peer is left to try.
    pub(super) fn handle_undelivered(&mut self, now: Time, local: &mut Local) {
        let was_ending = self.is_ending();
        self.fail(local);
        if self.is_ending() != was_ending {
            return self.start_afresh();
        }
        self.pause = (self.pause * 2).clamp(RETRY[0], RETRY[1]);
        // With no peer to try, only `resume` can help.
        let has_tried = std::mem::take(&mut self.tried) != Peers::default();
        self.retry_at = Some(if has_tried || self.place.is_some() {
            now + self.pause
        } else {
            Time::NEVER
        });
    }

    /// `code` is the PCRF's own verdict, and `origin` is that PCRF.
    pub(super) fn handle_answer(
        &mut self,
        local: &mut Local,
        (peer, origin): (usize, Rc<Origin>),
        task: Task,
        code: u32,
        answer: &Message,
    ) {
        (self.is_in_flight, self.unanswered) = (false, None);
        self.start_afresh();
        match task {
            Task::Terminate { holder } => self.forget(holder),
            Task::Authorise { version, is_final } if result::is_success(code) => {
                self.home.get_or_insert((peer, origin));
                self.settled = version;
                self.is_authorised |= is_final;
                if std::mem::take(&mut self.opening.wants_identities) {
                    local.report(
                        self.id,
                        Event::Identities(read_identities(answer.avps).into()),
                    );
                }
            }
            Task::Authorise { version, .. } => match self.home {
                // It has restarted, so the session begins again.
                Some((own, _)) if code == result::UNKNOWN_SESSION_ID => self.forget(own),
                _ => {
                    // An answer with no result does not say that no session was made.
                    if self.is_new_holder && answer.result().is_some() {
                        self.forget(peer);
                    }
                    self.settled = version;
                    self.fail(local);
                }
            },
        }
    }

    /// An ASR (4.4.6.1) or an RAR (4.4.6.2).
    pub(super) fn handle_request(&mut self, now: Time, local: &mut Local, request: &Message) {
        if request.header.command == command::ABORT_SESSION {
            return self.release(local, Event::Lost);
        }
        // Whatever is left of an emergency call is better than none.
        if self.id.emergency {
            return;
        }
        let flows = || request.avps.all(avp::FLOWS);
        let is_meant = |number: &u32| {
            flows().next().is_none()
                || flows().any(|flows| {
                    flows.group().unsigned(avp::MEDIA_COMPONENT_NUMBER) == Some(*number)
                })
        };
        let has = |action| {
            (request.avps.all(avp::SPECIFIC_ACTION)).any(|avp| avp.unsigned() == Some(action))
        };
        if has(specific_action::RECOVERY_OF_BEARER) {
            self.losses.retain(|(number, _)| !is_meant(number));
        }
        if has(specific_action::LOSS_OF_BEARER)
            || has(specific_action::RELEASE_OF_BEARER)
            || has(specific_action::FAILED_RESOURCES_ALLOCATION)
        {
            for number in self.media.active().filter(is_meant) {
                if self.losses.iter().all(|(lost, _)| *lost != number) {
                    self.losses.push((number, now + local.config.loss_grace));
                }
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Time {
        (self
            .losses
            .iter()
            .map(|(_, end)| *end)
            .chain(self.retry_at)
            .min())
        .unwrap_or(Time::NEVER)
    }

    pub(super) fn handle_timeout(&mut self, now: Time, local: &mut Local) {
        self.retry_at.take_if(|at| *at <= now);
        if self.losses.iter().any(|(_, end)| *end <= now) {
            self.losses.clear();
            self.release(local, Event::Lost);
        }
    }

    /// Tells the worker what it may be waiting for.
    pub(super) fn fail(&mut self, local: &mut Local) {
        if std::mem::take(&mut self.opening.wants_identities) {
            local.report(self.id, Event::Identities(Box::default()));
        }
        if local.config.refuses_on_failure && !self.id.emergency && !self.is_authorised {
            self.release(local, Event::Refused);
        }
    }

    /// Whether only STRs are left to send.
    pub(super) fn is_ending(&self) -> bool {
        self.closed.is_some() && !self.opening.wants_identities
    }

    fn release(&mut self, local: &mut Local, event: Event) {
        if self.closed.is_none() && !std::mem::replace(&mut self.is_released, true) {
            local.report(self.id, event);
        }
    }

    fn forget(&mut self, holder: usize) {
        self.holders.set(holder, false);
        self.home.take_if(|(own, _)| *own == holder);
    }

    fn start_afresh(&mut self) {
        (self.tried, self.pause, self.retry_at) = Default::default();
    }
}
