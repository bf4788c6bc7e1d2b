//! The results of the rounds, as a table.

use std::fmt::{self, Write};
use std::time::Duration;

use crate::load::Kind;
use crate::proxies::Proxy;

/// What one proxy did in one round.
pub(crate) struct Round {
    pub(crate) proxy: Proxy,
    pub(crate) kind: Kind,
    /// Completed during `elapsed`, at a cost of `cpu`.
    pub(crate) calls: u64,
    pub(crate) elapsed: Duration,
    pub(crate) cpu: Duration,
    /// Whether the warm-up outlasted the proxy's lingering state.
    pub(crate) steady: bool,
    /// These three include the warm-up.
    pub(crate) placed: u64,
    pub(crate) completed: u64,
    pub(crate) repeats: u64,
}

impl Round {
    fn micros_a_call(&self) -> f64 {
        self.cpu.as_secs_f64() * 1e6 / self.calls as f64
    }

    fn calls_a_second(&self) -> f64 {
        self.calls as f64 / self.elapsed.as_secs_f64()
    }

    fn percent_busy(&self) -> f64 {
        100.0 * self.cpu.div_duration_f64(self.elapsed)
    }
}

impl fmt::Display for Round {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (cost, rate, busy) = (
            self.micros_a_call(),
            self.calls_a_second(),
            self.percent_busy(),
        );
        write!(
            formatter,
            "{cost:.1} µs a call, {rate:.0} calls/s, {busy:.0}% busy"
        )
    }
}

pub(crate) fn render(rounds: &[Round]) -> String {
    let mut out = String::new();
    for kind in [Kind::NormalCall, Kind::EmergencyCall] {
        if rounds.iter().any(|round| round.kind == kind) {
            table(&mut out, rounds, kind).expect("writing to a string cannot fail");
        }
    }
    let sum = |count: fn(&Round) -> u64| rounds.iter().map(count).sum::<u64>();
    out += &format!(
        "{} calls placed, {} completed and checked, {} messages repeated.\n",
        sum(|round| round.placed),
        sum(|round| round.completed),
        sum(|round| round.repeats),
    );
    if rounds.iter().any(|round| !round.steady) {
        out += "Not a steady state: the warm-up was shorter than finished transactions linger.\n";
    }
    out
}

fn table(out: &mut String, rounds: &[Round], kind: Kind) -> fmt::Result {
    let sorted = |proxy, figure: fn(&Round) -> f64| {
        let own = rounds
            .iter()
            .filter(|round| (round.proxy, round.kind) == (proxy, kind));
        let mut figures: Vec<_> = own.map(figure).collect();
        figures.sort_by(f64::total_cmp);
        figures
    };
    let cost = |proxy| median(&sorted(proxy, Round::micros_a_call));
    let title = format!("{kind}s");
    writeln!(
        out,
        "{title:<16} CPU µs a call   lowest  highest    calls/s   busy"
    )?;
    for proxy in [Proxy::Mayday, Proxy::Kamailio, Proxy::Relay] {
        let costs = sorted(proxy, Round::micros_a_call);
        let rate = median(&sorted(proxy, Round::calls_a_second));
        let busy = median(&sorted(proxy, Round::percent_busy));
        if let (Some(cost), Some(rate), Some(busy)) = (median(&costs), rate, busy) {
            let (lowest, highest) = (costs[0], costs[costs.len() - 1]);
            writeln!(
                out,
                "  {proxy:<14} {cost:>13.1} {lowest:>8.1} {highest:>8.1} {rate:>10.0} {busy:>5.0}%"
            )?;
        }
    }
    for (one, other) in [
        (Proxy::Mayday, Proxy::Kamailio),
        (Proxy::Kamailio, Proxy::Mayday),
        (Proxy::Mayday, Proxy::Relay),
        (Proxy::Kamailio, Proxy::Relay),
    ] {
        if let Some((cost, other_cost)) = cost(one).zip(cost(other)) {
            writeln!(
                out,
                "  {:<20} {:>7.3}",
                format!("{one} / {other}"),
                cost / other_cost
            )?;
        }
    }
    writeln!(out)
}

fn median(sorted: &[f64]) -> Option<f64> {
    let upper = sorted.get(sorted.len() / 2)?;
    Some(upper.midpoint(sorted[(sorted.len() - 1) / 2]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_are_of_medians_and_a_short_warm_up_is_owned_up_to() {
        let round = |proxy, cpu_ms| Round {
            proxy,
            kind: Kind::NormalCall,
            calls: 1000,
            elapsed: Duration::from_millis(500),
            cpu: Duration::from_millis(cpu_ms),
            steady: proxy != Proxy::Mayday,
            placed: 1200,
            completed: 1200,
            repeats: 0,
        };
        let mayday = [90, 20, 25].map(|cpu_ms| round(Proxy::Mayday, cpu_ms));
        let kamailio = [110, 90].map(|cpu_ms| round(Proxy::Kamailio, cpu_ms));
        let report = render(&mayday.into_iter().chain(kamailio).collect::<Vec<_>>());
        let words = report.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(words.contains("Mayday 25.0 20.0 90.0 2000 5%"), "{report}");
        assert!(words.contains("Mayday / Kamailio 0.250"), "{report}");
        assert!(words.contains("6000 calls placed"), "{report}");
        assert!(words.contains("Not a steady state"), "{report}");
        assert!(
            !words.contains("relay") && !words.contains("emergency"),
            "{report}"
        );
    }
}
