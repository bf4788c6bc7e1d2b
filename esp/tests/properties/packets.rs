use std::collections::HashSet;

use fastrand::Rng;
use mayday_esp::{Direction, Header, OpenError, SessionKeys, Suite, Transform, ip};

use crate::bytes;

const DIRECTIONS: [Direction; 4] = [
    Direction {
        to_ue: false,
        from_server: false,
    },
    Direction {
        to_ue: false,
        from_server: true,
    },
    Direction {
        to_ue: true,
        from_server: false,
    },
    Direction {
        to_ue: true,
        from_server: true,
    },
];
const UPLINK: Direction = DIRECTIONS[0];
const UNIQUE: u64 = 0x0123_4567_89ab_cdef;

fn transform(suite: Suite, rng: &mut Rng) -> Transform {
    let [ck, ik] = [(); 2].map(|()| rng.u128(..).to_be_bytes());
    Transform::new(suite, &SessionKeys::new(ck, ik))
}

fn seal(transform: &Transform, direction: Direction, sequence: u32, payload: &[u8]) -> Vec<u8> {
    let (header, mut packet) = (
        Header {
            spi: 0x8000_0001,
            sequence,
        },
        Vec::new(),
    );
    transform.seal(direction, header, UNIQUE, ip::UDP, &mut packet, |out| {
        out.extend(payload)
    });
    packet
}

#[test]
fn only_the_pairs_of_annex_h_are_suites() {
    assert_eq!(Suite::all().collect::<HashSet<_>>().len(), 13);
    for suite in Suite::all() {
        let [alg, ealg] = [suite.alg(), suite.ealg()].map(str::to_uppercase);
        assert_eq!(Suite::new(alg.as_bytes(), ealg.as_bytes()), Some(suite));
        assert_eq!(Suite::named(&suite.to_string()), Some(suite));
    }
    for (alg, ealg) in [
        ("null", "null"),
        ("null", "aes-cbc"),
        ("aes-gmac", "aes-cbc"),
        ("hmac-sha-1-96", "aes-gcm"),
        ("", ""),
    ] {
        assert_eq!(Suite::new(alg.as_bytes(), ealg.as_bytes()), None);
    }
}

#[test]
fn what_is_sealed_behind_other_bytes_opens() {
    let mut rng = Rng::with_seed(1);
    for suite in Suite::all() {
        for length in (0..=33).chain([1500]) {
            let (transform, payload) = (transform(suite, &mut rng), bytes(&mut rng, length));
            let (direction, next_header) = (DIRECTIONS[rng.usize(..4)], rng.u8(..));
            let header = Header {
                spi: rng.u32(..),
                sequence: rng.u32(..),
            };
            let mut out = payload.clone();
            transform.seal(
                direction,
                header,
                rng.u64(..),
                next_header,
                &mut out,
                |out| out.extend_from_within(..length),
            );

            let (before, packet) = out.split_at(length);
            assert_eq!(before, payload);
            assert_eq!(Header::parse(packet), Some(header));
            assert_eq!(packet.len() % 4, 0, "{suite:?}");
            if length == 1500 {
                let legible = packet.windows(16).any(|window| window == &payload[..16]);
                assert_eq!(legible, suite.ealg() == "null", "{suite:?}");
            }
            let mut opened = vec![7; 3];
            assert_eq!(
                transform.open(direction, packet, &mut opened),
                Ok(next_header)
            );
            assert_eq!(opened, payload, "{suite:?}");
        }
    }
}

#[test]
fn every_truncation_and_every_flipped_bit_is_refused() {
    let mut rng = Rng::with_seed(2);
    for suite in Suite::all() {
        let (other, transform) = (transform(suite, &mut rng), transform(suite, &mut rng));
        let packet = seal(&transform, UPLINK, 1, &bytes(&mut rng, 37));
        let refusal = |transform: &Transform, packet: &[u8]| {
            let mut out = vec![7];
            let error = transform.open(UPLINK, packet, &mut out).unwrap_err();
            assert_eq!(out, [], "{suite:?}");
            error
        };
        assert_eq!(refusal(&other, &packet), OpenError::Integrity);
        for length in 0..packet.len() {
            let error = refusal(&transform, &packet[..length]);
            assert!(
                error == OpenError::Truncated || (error == OpenError::Integrity && length >= 22),
                "{suite:?}"
            );
        }
        for bit in 0..8 * packet.len() {
            let mut damaged = packet.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(
                refusal(&transform, &damaged),
                OpenError::Integrity,
                "{suite:?}"
            );
        }
    }
}

#[test]
fn no_iv_repeats_across_the_four_sas() {
    let mut rng = Rng::with_seed(3);
    let has_iv = |suite: &Suite| suite.ealg() != "null" || suite.alg().contains("gmac");
    for suite in Suite::all().filter(has_iv) {
        let (transform, mut ivs) = (transform(suite, &mut rng), HashSet::new());
        for sequence in (1..40).chain([1 << 30, 1 << 31, u32::MAX - 1, u32::MAX]) {
            for direction in DIRECTIONS {
                let packet = seal(&transform, direction, sequence, b"same");
                assert!(ivs.insert(packet[8..16].to_vec()), "{suite:?}");
            }
        }
        // A CBC IV that is a count could be predicted.
        let first_bytes: HashSet<_> = ivs.iter().map(|iv| iv[0]).collect();
        assert_eq!(
            first_bytes.len() > 1,
            suite.ealg().ends_with("cbc"),
            "{suite:?}"
        );
    }
}

#[test]
fn only_the_us_variants_tell_the_four_sas_apart() {
    let mut rng = Rng::with_seed(4);
    for suite in Suite::all() {
        let transform = transform(suite, &mut rng);
        let unique_salt = suite.alg().ends_with("-us") || suite.ealg().ends_with("-us");
        for sent in DIRECTIONS {
            let packet = seal(&transform, sent, 1, b"payload");
            for received in DIRECTIONS {
                let opens = transform.open(received, &packet, &mut Vec::new()).is_ok();
                assert_eq!(opens, sent == received || !unique_salt, "{suite:?}");
            }
        }
    }
}

#[test]
fn sealing_and_opening_do_not_allocate() {
    for suite in Suite::all() {
        let transform = transform(suite, &mut Rng::with_seed(5));
        let (mut packet, mut payload) = (Vec::with_capacity(512), Vec::with_capacity(512));
        let allocations = allocation_counter::measure(|| {
            let header = Header {
                spi: 256,
                sequence: 1,
            };
            transform.seal(UPLINK, header, UNIQUE, ip::UDP, &mut packet, |out| {
                out.extend([1; 300])
            });
            transform.open(UPLINK, &packet, &mut payload).unwrap();
        });
        assert_eq!(allocations.count_total, 0, "{suite:?}");
    }
}
