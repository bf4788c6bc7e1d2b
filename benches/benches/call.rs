//! The time that the protocol core spends on a whole call, with its tables and timers.

use std::cell::LazyCell;
use std::time::Duration;

use criterion::{Criterion, criterion_group, criterion_main};
use mayday_benches::{Calls, EMERGENCY, IN_FLIGHT, NORMAL};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn whole_call(criterion: &mut Criterion) {
    for (kind, number) in [("normal", NORMAL), ("emergency", EMERGENCY)] {
        // A bench that is filtered out is spared its warm-up.
        let mut calls = LazyCell::new(|| {
            let mut calls = Calls::new(number);
            // Under `cargo test` it would take minutes, and nothing is measured.
            if !cfg!(debug_assertions) {
                calls.warm_up();
            }
            calls
        });
        let mut group = criterion.benchmark_group(kind);
        group.bench_function("whole call", |bencher| {
            let calls = &mut *calls;
            bencher.iter_custom(|wanted| {
                let rounds = wanted.div_ceil(IN_FLIGHT.into());
                let spent: Duration = (0..rounds).map(|_| calls.round()).sum();
                spent.mul_f64(wanted as f64 / (rounds * u64::from(IN_FLIGHT)) as f64)
            });
        });
        group.finish();
    }
}

criterion_group!(benches, whole_call);
criterion_main!(benches);
