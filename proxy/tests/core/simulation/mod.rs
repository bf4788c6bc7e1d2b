//! The core of several workers among handsets, an S-CSCF and E-CSCFs, on a network that loses,
//! repeats, delays and reorders. All follows from one seed. See docs/testing.md.

mod ledger;
pub(crate) mod network;
mod parties;
mod world;

use std::ops::Range;

use ledger::Tally;
use world::World;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name)
        .ok()
        .map(|text| text.parse().expect(name))
}

fn run(seeds: Range<u64>, trace: bool) -> Tally {
    let mut tally = Tally::default();
    for seed in seeds {
        let run = std::panic::AssertUnwindSafe(|| World::new(seed, trace).run(&mut tally));
        assert!(
            std::panic::catch_unwind(run).is_ok(),
            "seed {seed} failed; replay it with MAYDAY_SEED={seed}"
        );
    }
    tally
}

#[test]
fn the_invariants_hold() {
    if let Some(seed) = setting("MAYDAY_SEED") {
        return println!("{:#?}", run(seed..seed + 1, true));
    }
    let calls = setting("MAYDAY_CALLS").unwrap_or(3_200);
    let tally = run(0..calls.div_ceil(world::CALLS as u64), false);
    println!("{tally:#?}");
    // The invariants would hold trivially if nothing happened.
    for count in [
        tally.emergency_delivered,
        tally.failed_over,
        tally.sent_elsewhere,
        tally.cancelled,
        tally.hung_up,
        tally.identities_asserted,
        tally.false_claims,
        tally.handovers,
    ] {
        assert!(count > tally.calls / 200);
    }
}

#[test]
fn a_seed_repeats_its_run() {
    assert_eq!(run(7..8, false), run(7..8, false));
    assert_ne!(run(7..8, false).digest, run(8..9, false).digest);
}
