//! Properties that hold for any input, tried on seeded random ones.

mod ip;
mod packets;
mod reassembly;
mod replay;

use fastrand::Rng;

fn bytes(rng: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rng.fill(&mut bytes);
    bytes
}
