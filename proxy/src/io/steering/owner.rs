//! The part of a steering program that finds the worker.

use super::bpf::{Assembler, Label, Load, Operation, Test, word};
use crate::flow::{BRANCH_PREFIX, STEERING_MULTIPLIER, TOKEN_PREFIX};

/// Probes that share one test of the packet's length.
const PROBES_PER_TEST: usize = 8;

/// How many bytes of a message from the core are searched, at most.
pub(super) const RESPONSE_REACH: u32 = 256;
pub(super) const REQUEST_REACH: u32 = 512;

/// Leaves [`steering_hash`](crate::flow::steering_hash) of the source address in A.
pub(super) fn hash_source(asm: &mut Assembler, ipv4: bool) {
    asm.load(Load::IpHeader(12));
    if !ipv4 {
        asm.copy_a_to_x();
        asm.load(Load::IpHeader(8));
        asm.apply_x(Operation::Xor);
    }
    asm.apply(Operation::Multiply, STEERING_MULTIPLIER);
    asm.apply(Operation::ShiftRight, 16);
}

/// Leaves in A the steering hash in a response's branch or a request's flow token, or else that
/// of the source address.
pub(super) fn hash_in_content(asm: &mut Assembler, ipv4: bool, reach: super::Reach) {
    let (request, found, unknown, done) = (asm.label(), asm.label(), asm.label(), asm.label());
    asm.load(Load::Length);
    asm.jump_if(Test::Less(4), unknown);
    asm.load(Load::Payload(0));
    asm.jump_if(Test::NotEqual(word(b"SIP/")), request);
    // The topmost branch of a response is ours, so any part of the prefix marks the place.
    search(
        asm,
        BRANCH_PREFIX,
        0,
        reach.of(RESPONSE_REACH),
        found,
        unknown,
    );
    asm.place(request);
    // `sip:` and `ip:m` are in many a URI that comes before the token.
    search(
        asm,
        &[b"sip:", TOKEN_PREFIX].concat(),
        2,
        reach.of(REQUEST_REACH),
        found,
        unknown,
    );

    asm.place(found);
    asm.apply(Operation::Subtract, word(b"aaaa"));
    asm.jump_if(Test::AnyBitOf(0xF0F0_F0F0), unknown);
    // Packs four bytes of one nibble each into 16 bits.
    for (shift, mask) in [(4, 0x00FF_00FF), (8, 0xFFFF)] {
        asm.copy_a_to_x();
        asm.apply(Operation::ShiftRight, shift);
        asm.apply_x(Operation::Or);
        asm.apply(Operation::And, mask);
    }
    asm.jump(done);

    asm.place(unknown);
    hash_source(asm, ipv4);
    asm.place(done);
}

/// Goes to `found` with the word that follows `prefix` in A, or else to `missing`.
///
/// The search is unrolled, as there are no loops. A prefix that holds n different words, from
/// offset `first_word` on, needs a probe only at every n-th byte. The first probe to match decides.
fn search(
    asm: &mut Assembler,
    prefix: &[u8],
    first_word: usize,
    reach: u32,
    found: Label,
    missing: Label,
) {
    let words: Vec<_> = (0..)
        .zip(prefix.windows(4))
        .skip(first_word)
        .map(|(offset, bytes)| (offset, word(bytes), asm.label()))
        .collect();
    let length = prefix.len() as u32;
    let probes: Vec<u32> = (length..reach).step_by(words.len()).collect();
    for group in probes.chunks(PROBES_PER_TEST) {
        // Reading past the end would send the packet to socket 0.
        asm.load(Load::Length);
        asm.jump_if(Test::Less(group[group.len() - 1] + length + 4), missing);
        // A near jump takes one instruction, and a far one two.
        let near: Vec<_> = words.iter().map(|_| asm.label()).collect();
        for &probe in group {
            asm.set_x(probe);
            asm.load(Load::Payload(probe));
            for (&(_, value, _), &near) in words.iter().zip(&near) {
                asm.jump_if(Test::Equal(value), near);
            }
        }
        let next = asm.label();
        asm.jump(next);
        for (&(.., matched), &near) in words.iter().zip(&near) {
            asm.place(near);
            asm.jump(matched);
        }
        asm.place(next);
    }
    asm.jump(missing);

    let verify = asm.label();
    for &(offset, _, matched) in &words {
        asm.place(matched);
        asm.copy_x_to_a();
        asm.apply(Operation::Subtract, offset);
        asm.jump(verify);
    }
    asm.place(verify);
    asm.copy_a_to_x();
    for offset in (0..length).step_by(4).map(|offset| offset.min(length - 4)) {
        asm.load(Load::AfterX(offset));
        asm.jump_if(Test::NotEqual(word(&prefix[offset as usize..])), missing);
    }
    asm.load(Load::AfterX(length));
    asm.jump(found);
}
