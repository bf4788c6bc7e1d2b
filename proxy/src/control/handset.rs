//! All that is known of one handset, found by IMSI, number, URI or address.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use mayday_sip::Uri;
use serde_json::{Value, json};

use super::Control;
use super::listing::{STRETCH, describe_handset, text};
use crate::flow::{Endpoint, owner, steering_hash};
use crate::journal::{History, What, user_in, user_key};
use crate::registration::Association;
use crate::security::{Key, Keys};

/// The most of each kind in one answer. An address may be that of a NAT.
const MOST: usize = 64;

#[derive(Clone)]
enum Query {
    Address(IpAddr, Option<u16>),
    /// As [`user_in`] gives it, its key, and the domain of a name: unlike a number, a name is
    /// unique only there.
    User(Vec<u8>, Key, Option<Vec<u8>>),
}

impl Query {
    fn new(keys: &Keys, text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Ok(address) = text.parse::<SocketAddr>() {
            return Ok(Self::Address(address.ip(), Some(address.port())));
        }
        if let Ok(ip) = text.trim_matches(['[', ']']).parse() {
            return Ok(Self::Address(ip, None));
        }
        let user: Vec<_> = user_in(text.trim_start_matches("imsi-").as_bytes()).collect();
        let key = user_key(keys, user.iter().copied());
        let is_name = user.iter().any(u8::is_ascii_alphabetic);
        let domain = domain_in(text.trim_matches(['<', '>']).as_bytes()).filter(|_| is_name);
        match user.is_empty() {
            true => Err("give an IMSI, a number, a SIP URI or an IP address".into()),
            false => Ok(Self::User(user, key, domain.map(Vec::from))),
        }
    }

    fn names_history(&self, history: &History) -> bool {
        match self {
            Self::Address(ip, _) => history.ip == *ip,
            Self::User(user, key, _) => history.user() == user || history.private == Some(*key),
        }
    }

    fn names(&self, association: &Association, now: crate::time::Time) -> bool {
        match self {
            Self::Address(ip, port) => {
                let flow = association.flow;
                let ports = [
                    association.handset.port,
                    flow.remote.port,
                    flow.listening_port,
                ];
                association.handset.ip == *ip && port.is_none_or(|port| ports.contains(&port))
            }
            Self::User(user, key, domain) => association.registrations(now).any(|known| {
                let uris = || known.identities.iter().map(|identity| identity.uri);
                let is_in = |domain: &Vec<u8>| {
                    (uris().filter_map(domain_in)).any(|own| own.eq_ignore_ascii_case(domain))
                };
                (known.user == *key || uris().any(|uri| user_in(uri).eq(user.iter().copied())))
                    && domain.as_ref().is_none_or(is_in)
            }),
        }
    }
}

fn domain_in(uri: &[u8]) -> Option<&[u8]> {
    Some(Uri::parse(uri).ok()?.into_sip()?.host)
}

impl Control {
    /// Tells a bad `query` from the other error of the two functions below, a stalled worker.
    pub(crate) fn check_query(&self, query: &str) -> Result<(), String> {
        Query::new(&self.shared().keys, query).map(drop)
    }

    /// Every list in the answer is empty for a handset of which nothing is known.
    pub(crate) fn handset(&self, query: &str) -> Result<Value, String> {
        let (shared, now) = (self.shared(), self.crew.now());
        let wanted = Query::new(&shared.keys, query)?;
        let associations = self.associations(&wanted);
        let is_theirs = self.is_history_of(&associations);
        let is_wanted =
            move |history: &History| wanted.names_history(history) || is_theirs(history);
        let histories: Vec<_> = (self.histories(is_wanted)?.into_iter())
            .map(|(_, history)| history)
            .collect();

        let mut names: Vec<Endpoint> = associations.iter().map(|known| known.handset).collect();
        let mut ips: Vec<_> = histories.iter().map(|history| history.ip).collect();
        let mut sas: Vec<_> = names
            .iter()
            .flat_map(|&name| shared.sas.summaries(name))
            .collect();
        for name in histories.iter().filter_map(|history| history.challenged) {
            if !names.contains(&name) {
                names.push(name);
                sas.extend(shared.sas.summaries(name));
            }
        }
        ips.retain(|&ip| associations.iter().all(|known| known.handset.ip != ip));
        let is_party = move |dialog: &crate::dialog::Dialog| {
            names.contains(&dialog.handset)
                || (dialog.user.is_none() && ips.contains(&dialog.handset.ip))
        };
        let (dialogs, _) = self.dialogs_where(0, MOST, is_party)?;

        let mut steps: Vec<_> = (histories.iter())
            .flat_map(|history| history.steps().map(move |step| (step, history)))
            .collect();
        steps.sort_by_key(|(step, _)| step.at);
        let steps = steps[steps.len().saturating_sub(MOST)..]
            .iter()
            .map(|(step, history)| {
                let since_epoch = self.crew.wall_clock(step.at).duration_since(UNIX_EPOCH);
                json!({
                    "time": since_epoch.unwrap_or_default().as_millis() as f64 / 1e3,
                    "seconds_ago": (now - step.at).as_secs(),
                    "address": history.ip,
                    "user": text(history.user()),
                    "reason": step.what.reason().map(|reason| reason.label()),
                    "count": step.count,
                    "text": step.what.to_string(),
                })
            });
        let sas = sas.iter().map(|set| {
            json!({
                "handset": set.handset.address(),
                "emergency": set.handset.protection == crate::flow::Protection::Emergency,
                "stage": format!("{:?}", set.stage).to_lowercase(),
                "alg": set.suite.alg(),
                "ealg": set.suite.ealg(),
                "encapsulated": set.encapsulated,
                "port_uc": set.port_uc,
                "port_us": set.handset.port,
                "spi_uc": set.spis[0],
                "spi_us": set.spis[1],
                "spi_pc": set.spis[2],
                "spi_ps": set.spis[3],
                "expires_in": (set.expires - now).as_secs(),
                "packets_in": set.received,
                "packets_out": set.sent,
                "dropped": set.dropped,
                "last_drop": set.last_drop.map(|reason| reason.explanation()),
            })
        });
        Ok(json!({
            "query": query,
            "handsets": associations.iter().map(|known| describe_handset(&shared, now, known)).collect::<Vec<_>>(),
            "security_associations": sas.collect::<Vec<_>>(),
            "dialogs": dialogs,
            "steps": steps.collect::<Vec<_>>(),
        }))
    }

    /// Forgets the normal registrations that `query` names, and says how many. Neither the handset
    /// nor the registrar is told. An emergency registration ends only by expiry (TS 24.229 5.1.6.4).
    pub(crate) fn deregister(&self, query: &str) -> Result<usize, String> {
        let mut ended = 0;
        let associations = self.associations(&Query::new(&self.shared().keys, query)?);
        let histories = self.histories(self.is_history_of(&associations))?;
        for association in &associations {
            let handset = association.handset;
            let is_its = self.is_history_of(std::slice::from_ref(association));
            let places: Vec<_> = (histories.iter())
                .filter_map(|(place, history)| is_its(history).then_some(*place))
                .collect();
            let worker = owner(steering_hash(handset.ip), self.workers().count());
            ended += self.ask(worker, move |engine, now| {
                let ended = engine.deregister(now, handset);
                for place in places.into_iter().filter(|_| ended > 0) {
                    (engine.journal_mut()).note_at(now, (place, handset.ip), What::Deregistered);
                }
                ended
            })?;
        }
        tracing::info!("the operator has ended {ended} registrations");
        Ok(ended)
    }

    fn associations(&self, query: &Query) -> Vec<Association> {
        let (shared, now) = (self.shared(), self.crew.now());
        let registry = shared.registry.pin();
        let named = registry.iter().filter(|known| query.names(known, now));
        named.take(MOST).cloned().collect()
    }

    /// A number is not in the REGISTER, but leads to the user who is. Later requests are from one
    /// of that user's public identities.
    fn is_history_of(
        &self,
        associations: &[Association],
    ) -> impl Fn(&History) -> bool + Clone + Send + use<> {
        let (keys, now) = (self.shared().keys.clone(), self.crew.now());
        let mut users = HashMap::<IpAddr, HashSet<u64>>::new();
        for association in associations {
            let own = users.entry(association.handset.ip).or_default();
            for known in association.registrations(now) {
                own.insert(known.user.0);
                own.extend((known.identities.iter()).map(|it| user_key(&keys, user_in(it.uri)).0));
            }
        }
        let users: Arc<[_]> = users.into_iter().collect();
        move |history| {
            let names = || {
                [
                    Some(user_key(&keys, history.user().iter().copied())),
                    history.private,
                ]
            };
            let is_own = |own: &HashSet<_>| names().iter().flatten().any(|it| own.contains(&it.0));
            (users.iter()).any(|(ip, own)| *ip == history.ip && is_own(own))
        }
    }

    /// Each with its place in its worker's journal.
    fn histories(
        &self,
        is_wanted: impl Fn(&History) -> bool + Clone + Send + 'static,
    ) -> Result<Vec<(usize, History)>, String> {
        let mut found = Vec::new();
        for worker in self.workers() {
            for start in (0..).step_by(STRETCH) {
                let is_wanted = is_wanted.clone();
                let stretch = self.ask(worker, move |engine, _| {
                    let rest = engine.journal().histories().get(start..)?;
                    let wanted = ((start..start + STRETCH).zip(rest))
                        .filter(|(_, history)| is_wanted(history))
                        .map(|(place, history)| (place, *history));
                    Some(wanted.take(MOST).collect::<Vec<_>>())
                })?;
                match stretch {
                    Some(stretch) if found.len() < MOST => found.extend(stretch),
                    _ => break,
                }
            }
        }
        Ok(found)
    }
}
