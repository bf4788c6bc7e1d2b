//! The CPU that a call or a registration costs.

use anyhow::{Result, ensure};

use super::{Method, Rig};
use crate::load::{Kind, MAX_HANDSETS};
use crate::report::{Check, Part, number};
use crate::rig::contender::{Contender, Entry};
use crate::rig::proxies::{Proxy, Variant};
use crate::rig::rounds::{Cost, PROCESS, Rounds};

const MAX_TO_KAMAILIO: f64 = 1.0 / 5.0;
const MAX_TO_RELAY: f64 = 1.4;
const MAX_XDP_TO_KAMAILIO: f64 = 1.0 / 7.0;
const MAX_TCP_TO_KAMAILIO: f64 = 1.0 / 4.0;
const MAX_REGISTRATION_TO_KAMAILIO: f64 = 1.0 / 4.0;
const MAX_TO_ONE_WORKER: f64 = 1.1;
/// Those of two proxies fit into a usual limit on open files.
const MAX_TCP_HANDSETS: u32 = 5000;

impl Rig<'_> {
    pub(super) fn calls(&self, kind: Kind, checks: &mut Vec<Check>) -> Result<Part> {
        let proxies = [Proxy::Mayday, Proxy::Kamailio, Proxy::Relay]
            .into_iter()
            .enumerate();
        let entries = proxies.map(|(place, proxy)| self.entry(place, proxy, Variant::AsGiven));
        let rounds = self.alternate(Method::Fresh, kind, entries.collect())?;
        let mut part = rounds.part(&format!("{kind}s"));
        checks.extend(judge(
            &rounds,
            &mut part,
            ["Mayday", "Kamailio"],
            MAX_TO_KAMAILIO,
        ));
        checks.extend(judge(&rounds, &mut part, ["Mayday", "relay"], MAX_TO_RELAY));
        add_ratio(&rounds, &mut part, ("CPU", PROCESS), ["relay", "Kamailio"]);
        Ok(part)
    }

    pub(super) fn xdp(&self, kind: Kind, checks: &mut Vec<Check>) -> Result<Part> {
        let [xdp, uring, kamailio] = ["AF_XDP", "io_uring", "Kamailio"];
        let entries = [
            (xdp, Proxy::Mayday, Variant::Xdp),
            (uring, Proxy::Mayday, Variant::AsGiven),
            (kamailio, Proxy::Kamailio, Variant::AsGiven),
        ];
        let entries = entries.map(|(name, proxy, variant)| Entry {
            name: name.into(),
            block: self.site.block().off_loopback(),
            ..self.entry(0, proxy, variant)
        });
        let rounds = self.alternate(Method::Turns, kind, entries.into())?;
        let mut part = rounds.part(&format!("{kind}s over veth"));
        checks.extend(judge(
            &rounds,
            &mut part,
            [xdp, kamailio],
            MAX_XDP_TO_KAMAILIO,
        ));
        add_ratio(&rounds, &mut part, ("CPU", PROCESS), [uring, kamailio]);
        let machine: [(&str, Cost); 2] = [
            ("machine CPU less the load", |turn| {
                turn.machine.all - turn.machine.load
            }),
            ("machine CPU with the load", |turn| turn.machine.all),
        ];
        for (what, cost) in machine {
            part.figures.extend(rounds.costs(what, cost));
        }
        for mayday in [xdp, uring] {
            add_ratio(&rounds, &mut part, machine[0], [mayday, kamailio]);
        }
        part.method += " Machine CPU is that of /proc/stat. The load's share of it is the user and \
            system time of its CPU, which includes its polling; interrupts there are not subtracted.";
        Ok(part)
    }

    pub(super) fn tcp(&self, checks: &mut Vec<Check>) -> Result<Part> {
        let entries = self
            .rivals(Variant::AsGiven)
            .map(|entry| self.over_tcp(entry));
        let rounds = self.alternate(Method::Turns, Kind::NormalCall, entries.into())?;
        let mut part = rounds.part("calls over TCP");
        checks.extend(judge(
            &rounds,
            &mut part,
            ["Mayday", "Kamailio"],
            MAX_TCP_TO_KAMAILIO,
        ));
        Ok(part)
    }

    pub(super) fn over_tcp<'a>(&self, mut entry: Entry<'a>) -> Entry<'a> {
        entry.setup.tcp = true;
        entry.handsets = entry.handsets.min(MAX_TCP_HANDSETS);
        entry
    }

    /// With `first`, each is of a handset that the proxy has not seen.
    pub(super) fn registrations(&self, first: bool, checks: &mut Vec<Check>) -> Result<Part> {
        let mut entries = self.rivals(Variant::Roomy { reg_event: false });
        if first {
            entries.iter_mut().for_each(|it| it.handsets = MAX_HANDSETS);
        }
        let rounds = self.alternate(Method::Turns, Kind::Registration, entries.into())?;
        let mut part = rounds.part(if first {
            "first registrations"
        } else {
            "refreshes"
        });
        let limit = MAX_REGISTRATION_TO_KAMAILIO;
        checks.extend(judge(&rounds, &mut part, ["Mayday", "Kamailio"], limit));
        part.method += " Neither subscribes to the reg event.";
        Ok(part)
    }

    pub(super) fn workers(&self, checks: &mut Vec<Check>) -> Result<Part> {
        let (site, turns) = (&self.site, &self.options.turns);
        let names = ["one", "two on one CPU", "two on two CPUs"];
        let second_cpu = site.spare_cpu.unwrap_or(site.load_cpu);
        let mut all = Vec::new();
        for (place, workers) in [1, 2, 2].into_iter().enumerate() {
            let mut entry = self.entry(place, Proxy::Mayday, Variant::Workers(workers, None));
            entry.name = names[place].into();
            entry.cpus.extend((place == 2).then_some(second_cpu));
            all.push(Contender::start(turns, entry)?);
        }
        let rounds = Rounds::in_turns(turns, Kind::NormalCall, &mut all)?;
        let mut part = rounds.part("workers");
        for two in &names[1..] {
            checks.extend(judge(
                &rounds,
                &mut part,
                [two, names[0]],
                MAX_TO_ONE_WORKER,
            ));
        }
        part.method += &format!(
            " Each worker has {} calls in flight.",
            number(turns.in_flight as f64)
        );
        if site.spare_cpu.is_none() {
            part.method += " For want of a third CPU, the second of two is also the load's.";
        }
        Ok(part)
    }

    fn rivals(&self, mayday: Variant) -> [Entry<'_>; 2] {
        [
            self.entry(0, Proxy::Mayday, mayday),
            self.entry(1, Proxy::Kamailio, Variant::AsGiven),
        ]
    }

    /// Those of `entries` that were asked for, by the method that was asked for.
    pub(super) fn alternate(
        &self,
        usual: Method,
        kind: Kind,
        mut entries: Vec<Entry>,
    ) -> Result<Rounds> {
        let options = self.options;
        entries.retain(|entry| options.proxies.contains(&entry.proxy));
        ensure!(!entries.is_empty(), "none of --proxies takes part");
        for entry in &entries {
            options.programs.locate(entry.proxy)?;
        }
        let start = |entry| match kind {
            Kind::Registration => Contender::launch(&options.turns, entry),
            _ => Contender::start(&options.turns, entry),
        };
        if options.method.unwrap_or(usual) == Method::Fresh {
            let names = entries.iter().map(|entry| entry.name.clone()).collect();
            return Rounds::afresh(&options.turns, kind, names, |index| {
                start(entries[index].clone())
            });
        }
        // With one turn in N, a proxy would have an Nth of the lingering transactions.
        let stretch = entries.len() as u32;
        entries.iter_mut().for_each(|it| it.setup.stretch = stretch);
        let mut all = entries.into_iter().map(start).collect::<Result<Vec<_>>>()?;
        let mut rounds = Rounds::in_turns(&options.turns, kind, &mut all)?;
        if stretch > 1 {
            rounds.method += &format!(
                " Transactions linger {stretch} times as long, so that each proxy has as many as it would alone."
            );
        }
        Ok(rounds)
    }
}

/// Adds the ratio of two proxies' CPU to `part` and checks it, if both have run.
pub(super) fn judge(
    rounds: &Rounds,
    part: &mut Part,
    names: [&str; 2],
    limit: f64,
) -> Option<Check> {
    add_ratio(rounds, part, ("CPU", PROCESS), names)?;
    Some(part.figures.last()?.at_most(limit))
}

fn add_ratio(
    rounds: &Rounds,
    part: &mut Part,
    (what, cost): (&str, Cost),
    names: [&str; 2],
) -> Option<()> {
    let [one, other] = names.map(|name| rounds.names.iter().position(|known| known == name));
    part.figures.push(rounds.ratio(what, cost, one?, other?));
    Some(())
}
