//! The memory that a handset and a connection cost.

use anyhow::{Result, ensure};

use super::Rig;
use crate::report::{Check, Figure, Part, number};
use crate::rig::contender::{Contender, Entry};
use crate::rig::proxies::{Proxy, Variant};

const MAX_BYTES_A_HANDSET: f64 = 1000.0;
const STORM: f64 = 1e6;
const MAX_MB_IN_STORM: f64 = 2000.0;
const MAX_BYTES_A_CONNECTION: f64 = 2000.0;
const UNEXPIRED: &str = " Transactions had not expired: --warm-up cut the wait short.";

impl Rig<'_> {
    pub(super) fn memory(&self, checks: &mut Vec<Check>) -> Result<Part> {
        let (turns, handsets) = (&self.options.turns, self.few());
        let (mut all, mut figures) = (Vec::new(), Vec::new());
        for (place, (name, accepted)) in [("not subscribed", false), ("subscribed", true)]
            .into_iter()
            .enumerate()
        {
            let entry = Entry {
                name: name.into(),
                handsets,
                ..self.entry(place, Proxy::Mayday, Variant::AsGiven)
            };
            let mut contender = Contender::launch(turns, entry)?;
            if accepted {
                contender.generator.accept_subscriptions();
            }
            let storm = contender.register()?.as_secs_f64();
            figures.push(Figure::new(format!("{name}: seconds of the storm"), storm));
            all.push((contender, if accepted { handsets } else { 0 }));
        }

        let mut expired = true;
        for (contender, subscriptions) in &mut all {
            expired &= self.rest(
                contender,
                &[
                    ("registrations", handsets),
                    ("subscriptions", *subscriptions),
                ],
            )?;
            let (name, empty) = (&contender.name, contender.empty_rss_bytes);
            let each = growth(contender.server.rss_bytes()?, empty, handsets);
            let each = Figure::new(format!("{name}: resident bytes a handset"), each.round());
            let peak =
                empty as f64 + STORM * growth(contender.server.peak_rss_bytes()?, empty, handsets);
            let peak = Figure::new(
                format!("{name}: MB at the peak, for {}", number(STORM)),
                peak / 1e6,
            );
            checks.extend([
                each.at_most(MAX_BYTES_A_HANDSET),
                peak.at_most(MAX_MB_IN_STORM),
            ]);
            figures.extend([each, peak]);
        }
        let mut method = format!(
            "{} handsets register as fast as Mayday can take them. The registrar refuses or accepts its subscriptions to the reg event.",
            number(handsets.into())
        );
        if f64::from(handsets) != STORM {
            method += " The peak is extrapolated.";
        }
        method.extend((!expired).then_some(UNEXPIRED));
        Ok(Part::new("memory", method, figures))
    }

    pub(super) fn connections(&self, checks: &mut Vec<Check>) -> Result<Part> {
        let asked = self.options.connections;
        let entry = Entry {
            handsets: asked,
            ..self.over_tcp(self.entry(0, Proxy::Mayday, Variant::AsGiven))
        };
        let mut contender = Contender::launch(&self.options.turns, entry)?;
        let allowed = contender.server.connections_allowed();
        let handsets = allowed.map_or(asked, |allowed| allowed.clamp(1, asked));
        contender.generator.confine(handsets);
        contender.register()?;
        let expired = self.rest(&mut contender, &[("connections", handsets)])?;
        let each = growth(
            contender.server.rss_bytes()?,
            contender.empty_rss_bytes,
            handsets,
        );
        let each = Figure::new(
            "Resident bytes a connection, with its registration",
            each.round(),
        );
        checks.push(each.at_most(MAX_BYTES_A_CONNECTION));
        let mut method = String::from("Each handset connects, registers and falls silent.");
        if handsets < asked {
            method += " The limit on open files allows no more of them.";
        }
        method.extend((!expired).then_some(UNEXPIRED));
        let figures = vec![Figure::new("Connections", handsets.into()), each];
        Ok(Part::new("connections", method, figures))
    }

    /// Lets transactions expire, and says whether they have. The `tables` must then have these sizes.
    fn rest(&self, contender: &mut Contender, tables: &[(&str, u32)]) -> Result<bool> {
        let expired = contender.drain(self.options.turns.warm_up)?;
        contender.with(|generator, server| {
            // The allocator returns free pages after a delay.
            generator.idle(2 * self.options.turns.pause())?;
            for &(table, expected) in tables {
                let size = server.table_size(table).unwrap_or_default();
                ensure!(
                    !expired || size == u64::from(expected),
                    "it has {size} {table}, not {expected}"
                );
            }
            Ok(expired)
        })
    }
}

/// In bytes for each of `count`.
pub(super) fn growth(resident: u64, empty: u64, count: u32) -> f64 {
    resident.saturating_sub(empty) as f64 / f64::from(count)
}
