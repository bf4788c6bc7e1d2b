//! The calls of the bench still go through, which each round checks.

use mayday_benches::{Calls, EMERGENCY, NORMAL};

#[test]
fn each_handset_makes_one_call_after_another() {
    for number in [NORMAL, EMERGENCY] {
        let mut calls = Calls::new(number);
        for _ in 0..3 {
            calls.round();
        }
    }
}
