use fastrand::Rng;
use mayday_esp::ip::{Fragment, Reassembly};

use crate::bytes;

fn fragment(id: u32, offset: u16, more: bool) -> Fragment {
    Fragment { id, offset, more }
}

#[test]
fn interleaved_datagrams_come_out_whole_in_any_order() {
    let (mut rng, mut reassembly) = (Rng::with_seed(1), Reassembly::default());
    for _ in 0..100 {
        // Three owners use the same two identifications.
        let datagrams: Vec<_> = (0..6)
            .map(|_| {
                let length = rng.usize(1500..5000);
                bytes(&mut rng, length)
            })
            .collect();
        let mut pieces = Vec::new();
        for (index, datagram) in datagrams.iter().enumerate() {
            let size = 8 * rng.usize(8..180);
            for (number, piece) in datagram.chunks(size).enumerate() {
                let (offset, id) = (number * size, index as u32 % 2);
                pieces.push((
                    index,
                    fragment(id, offset as u16, offset + size < datagram.len()),
                    piece,
                ));
            }
        }
        rng.shuffle(&mut pieces);
        while let Some((index, fragment, piece)) = pieces.pop() {
            let last = pieces.iter().all(|other| other.0 != index);
            let whole = reassembly.add(index as u32 / 2, fragment, piece);
            assert_eq!(whole.as_ref(), last.then_some(&datagrams[index]));
        }
    }
}

#[test]
fn a_fragment_that_contradicts_the_others_discards_them() {
    for (what, offset, more, length) in [
        ("an overlap", 0, true, 16),
        ("a repeat", 16, false, 8),
        ("beyond the last", 24, true, 8),
        ("a second last", 0, false, 8),
        ("empty", 0, true, 0),
        ("too long", 65_528, false, 8),
    ] {
        let mut reassembly = Reassembly::default();
        assert_eq!(reassembly.add(1, fragment(1, 8, true), &[2; 8]), None);
        assert_eq!(reassembly.add(1, fragment(1, 16, false), &[3; 8]), None);
        assert_eq!(
            reassembly.add(1, fragment(1, offset, more), &vec![9; length]),
            None,
            "{what}"
        );
        assert_eq!(
            reassembly.add(1, fragment(1, 0, true), &[1; 8]),
            None,
            "{what}"
        );
    }
}

#[test]
fn an_owner_displaces_only_its_own_and_many_owners_the_oldest() {
    let mut reassembly = Reassembly::default();
    let begin = |reassembly: &mut Reassembly, owner, id| {
        reassembly.add(owner, fragment(id, 0, true), &[0; 8])
    };
    let ends = |reassembly: &mut Reassembly, owner, id| {
        reassembly
            .add(owner, fragment(id, 8, false), &[0])
            .is_some()
    };
    begin(&mut reassembly, 1, 0);
    for id in 0..1000 {
        begin(&mut reassembly, 2, id);
    }
    assert!(ends(&mut reassembly, 1, 0));
    assert!(ends(&mut reassembly, 2, 996));
    assert!(!ends(&mut reassembly, 2, 995));

    for owner in 10..1000 {
        begin(&mut reassembly, owner, 0);
    }
    assert!(ends(&mut reassembly, 1000 - 64, 0));
    assert!(!ends(&mut reassembly, 1000 - 65, 0));
}
