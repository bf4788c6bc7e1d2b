use std::collections::BTreeSet;

use fastrand::Rng;
use mayday_esp::ReplayWindow;

#[test]
fn the_window_agrees_with_a_set_of_all_that_arrived() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let (mut window, mut arrived) = (ReplayWindow::default(), BTreeSet::new());
        for _ in 0..500 {
            let highest: u32 = arrived.last().copied().unwrap_or(0);
            let sequence = match rng.u32(..200) {
                0 => rng.u32(..),
                1 => u32::MAX - rng.u32(..1000),
                2..10 => highest.saturating_add(rng.u32(60..70)),
                _ => highest.saturating_add_signed(rng.i32(-70..10)),
            };
            let new = sequence != 0
                && highest.saturating_sub(sequence) < 64
                && !arrived.contains(&sequence);
            assert_eq!(
                window.is_new(sequence),
                new,
                "seed {seed}, {sequence} in {window:?}"
            );
            if new {
                window = window.with(sequence);
                arrived.insert(sequence);
            } else if sequence != 0 {
                assert_eq!(window.with(sequence), window, "seed {seed}");
            }
        }
    }
}
