//! The same programs as eBPF, which takes `CAP_BPF` to load. That has maps, so it can limit each
//! source, and `net.core.optmem_max` does not bound its size.
//!
//! The instruction set is that of RFC 9669. A is r0, X is r7, and scratch memory is on the stack.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use libc::{
    BPF_ABS, BPF_ADD, BPF_ALU, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP,
    BPF_JSET, BPF_LD, BPF_LDX, BPF_LEN, BPF_MEM, BPF_MISC, BPF_MUL, BPF_RET, BPF_RSH, BPF_ST,
    BPF_STX, BPF_SUB, BPF_TAX, BPF_W, BPF_X, sock_filter,
};

use super::bpf::{Assembler, Label, Rate, Step, Test};
use crate::io::bpf_call;

pub(super) const JMP32: u32 = 0x06;
pub(super) const ALU64: u32 = 0x07;
const DW: u32 = 0x18;
pub(super) const MOV: u32 = 0xb0;
pub(super) const JNE: u32 = 0x50;
pub(super) const JLT: u32 = 0xa0;
const CALL: u32 = 0x80;
pub(super) const EXIT: u32 = 0x90;

pub(super) const A: u8 = 0;
/// Packet loads expect the packet here.
pub(super) const PACKET: u8 = 6;
pub(super) const X: u8 = 7;
const NOW: u8 = 8;
pub(super) const FRAME: u8 = 10;

/// Where the 16 words of scratch memory start, below the frame pointer. A bucket's value follows.
const SCRATCH: i16 = -72;
const VALUE: i16 = -8;

pub(super) const MAP_LOOKUP_ELEM: i32 = 1;
const MAP_UPDATE_ELEM: i32 = 2;
const KTIME_GET_NS: i32 = 5;

/// Sources whose buckets are remembered. Those that send most are forgotten last.
const BUCKETS: u32 = 16_384;

#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

pub(super) fn instruction(code: u32, to: u8, from: u8, offset: i16, immediate: i32) -> Instruction {
    let (low, high) = if cfg!(target_endian = "little") {
        (to, from)
    } else {
        (from, to)
    };
    Instruction {
        code: code as u8,
        registers: high << 4 | low,
        offset,
        immediate,
    }
}

/// Loads a program for a socket, with a map of its own.
pub(super) fn load(asm: &Assembler) -> io::Result<OwnedFd> {
    const SOCKET_FILTER: u32 = 1;
    // The length is the first field of the context.
    let length = instruction(BPF_LDX | BPF_MEM | BPF_W, 2, PACKET, 0, 0);
    let (map, mut code) = (buckets()?, vec![copy(PACKET, 1)]);
    translate(asm, (map.as_raw_fd(), length), &mut code, |_, _| false)?;
    load_code(SOCKET_FILTER, &code)
}

pub(super) fn buckets() -> io::Result<OwnedFd> {
    const LRU_HASH: u32 = 9;
    bpf_call::create_map([LRU_HASH, 4 * Rate::KEY_WORDS, 8, BUCKETS, 0])
}

pub(super) fn load_code(kind: u32, code: &[Instruction]) -> io::Result<OwnedFd> {
    const PROG_LOAD: i32 = 5;
    #[repr(C)]
    struct Program(u32, u32, u64, u64);

    let licence = c"MIT OR Apache-2.0";
    let program = Program(
        kind,
        code.len() as u32,
        code.as_ptr() as u64,
        licence.as_ptr() as u64,
    );
    // SAFETY: these are the leading fields of the command's attributes, and both pointers are live.
    unsafe { bpf_call::create(PROG_LOAD, &program) }
}

/// Appends to `code`. `map` holds the [`buckets`], and `length` puts the payload's length in r2.
/// Each step is first offered to `special`, by its index, which says whether it has written it.
pub(super) fn translate(
    asm: &Assembler,
    (map, length): (RawFd, Instruction),
    code: &mut Vec<Instruction>,
    mut special: impl FnMut(usize, &mut Vec<Instruction>) -> bool,
) -> io::Result<()> {
    code.push(instruction(BPF_ALU | MOV, X, 0, 0, 0));
    let (mut starts, mut jumps) = (Vec::new(), Vec::<(usize, Label)>::new());
    for (index, &step) in asm.steps.iter().enumerate() {
        starts.push(code.len());
        if special(index, code) {
            continue;
        }
        let (last, to) = match step {
            Step::Plain(plain) => (translate_plain(plain), None),
            Step::Jump(to) => (instruction(BPF_JMP | BPF_JA, 0, 0, 0, 0), Some(to)),
            Step::JumpIf(test, to) => {
                let (operation, k) = match test {
                    Test::Equal(k) => (BPF_JEQ, k),
                    Test::NotEqual(k) => (JNE, k),
                    Test::Less(k) => (JLT, k),
                    Test::AnyBitOf(k) => (BPF_JSET, k),
                };
                let jump = instruction(JMP32 | operation, A, 0, 0, k.cast_signed());
                (jump, Some(to))
            }
            Step::JumpIfExceeds(rate, to) => {
                code.extend(leaky_bucket(rate, map, length));
                (instruction(BPF_JMP | JNE, A, 0, 0, 0), Some(to))
            }
            Step::Fetch(_) => continue,
            Step::Untag | Step::PayloadAt(_) => unreachable!("a socket sees no frame"),
        };
        jumps.extend(to.map(|to| (code.len(), to)));
        code.push(last);
    }
    (jumps.into_iter()).try_for_each(|(at, to)| aim(code, at, starts[asm.place_of(to)]))
}

fn translate_plain(sock_filter { code, k, .. }: sock_filter) -> Instruction {
    let (code, immediate) = (u32::from(code), k.cast_signed());
    let (class, mode) = (code & 0x07, code & 0xe0);
    match (class, mode) {
        (BPF_LD, BPF_ABS) => instruction(code, 0, 0, 0, immediate),
        (BPF_LD, BPF_IND) => instruction(code, 0, X, 0, immediate),
        // The length is the first field of the context.
        (BPF_LD, BPF_LEN) => instruction(BPF_LDX | BPF_MEM | BPF_W, A, PACKET, 0, 0),
        (BPF_LD, BPF_MEM) => instruction(BPF_LDX | BPF_MEM | BPF_W, A, FRAME, stored(k), 0),
        (BPF_LD, BPF_IMM) => instruction(BPF_ALU | MOV, A, 0, 0, immediate),
        (BPF_LDX, _) => instruction(BPF_ALU | MOV, X, 0, 0, immediate),
        (BPF_ST, _) => instruction(BPF_STX | BPF_MEM | BPF_W, FRAME, A, stored(k), 0),
        (BPF_ALU, _) if code & BPF_X != 0 => instruction(code, A, X, 0, 0),
        (BPF_ALU, _) => instruction(code, A, 0, 0, immediate),
        (BPF_RET, _) => instruction(BPF_JMP | EXIT, 0, 0, 0, 0),
        _ if code == BPF_MISC | BPF_TAX => instruction(BPF_ALU | MOV | BPF_X, X, A, 0, 0),
        _ => instruction(BPF_ALU | MOV | BPF_X, A, X, 0, 0),
    }
}

/// Leaves 1 in A if the source exceeds `rate`, and else counts the packet and leaves 0. A bucket is
/// the moment at which it is empty (RFC 7415 3.5.1). CPUs that race for one only blur the count.
fn leaky_bucket(rate: Rate, map: RawFd, length: Instruction) -> Vec<Instruction> {
    let map_and_key = map_and_key(map, Rate::KEY);
    let known = [
        instruction(BPF_LDX | BPF_MEM | DW, 1, A, 0, 0),
        instruction(BPF_JMP | BPF_JGE | BPF_X, 1, NOW, 1, 0),
        copy(1, NOW),
        copy(2, 1),
        instruction(ALU64 | BPF_SUB | BPF_X, 2, NOW, 0, 0),
        instruction(BPF_JMP | BPF_JGT, 2, 0, 8, rate.tolerance_ns),
        length,
        instruction(ALU64 | BPF_RSH, 2, 0, 0, 10),
        add(2, 1),
        instruction(ALU64 | BPF_MUL, 2, 0, 0, rate.interval_ns),
        instruction(ALU64 | BPF_ADD | BPF_X, 1, 2, 0, 0),
        instruction(BPF_STX | BPF_MEM | DW, A, 1, 0, 0),
        set(A, 0),
        skip(1),
        set(A, 1),
    ];
    let unknown = [
        &[instruction(BPF_STX | BPF_MEM | DW, FRAME, NOW, VALUE, 0)][..],
        &map_and_key,
        &[copy(3, FRAME), add(3, VALUE.into()), set(4, 0)],
        &[call(MAP_UPDATE_ELEM), set(A, 0), skip(known.len())],
    ]
    .concat();
    let if_known = instruction(BPF_JMP | JNE, A, 0, unknown.len() as i16, 0);
    [
        &[call(KTIME_GET_NS), copy(NOW, A)][..],
        &map_and_key,
        &[call(MAP_LOOKUP_ELEM), if_known],
        &unknown,
        &known,
    ]
    .concat()
}

/// Where a word of scratch memory is, from the frame pointer.
pub(super) fn stored(place: u32) -> i16 {
    SCRATCH + 4 * place as i16
}

/// The first two arguments of a helper for maps. The key is in scratch memory.
pub(super) fn map_and_key(map: RawFd, key: u32) -> [Instruction; 4] {
    let [low, high] = map_argument(map);
    [low, high, copy(2, FRAME), add(2, stored(key).into())]
}

pub(super) fn map_argument(map: RawFd) -> [Instruction; 2] {
    const MAP_DESCRIPTOR: u8 = 1;
    [
        instruction(BPF_LD | BPF_IMM | DW, 1, MAP_DESCRIPTOR, 0, map),
        instruction(0, 0, 0, 0, 0),
    ]
}

pub(super) fn copy(to: u8, from: u8) -> Instruction {
    instruction(ALU64 | MOV | BPF_X, to, from, 0, 0)
}

pub(super) fn set(to: u8, value: i32) -> Instruction {
    instruction(ALU64 | MOV, to, 0, 0, value)
}

pub(super) fn add(to: u8, value: i32) -> Instruction {
    instruction(ALU64 | BPF_ADD, to, 0, 0, value)
}

pub(super) fn call(helper: i32) -> Instruction {
    instruction(BPF_JMP | CALL, 0, 0, 0, helper)
}

pub(super) fn skip(count: usize) -> Instruction {
    instruction(BPF_JMP | BPF_JA, 0, 0, count as i16, 0)
}

/// Makes the jump at `from` go forward to `to`.
pub(super) fn aim(code: &mut [Instruction], from: usize, to: usize) -> io::Result<()> {
    let too_long = |_| io::Error::other("the program is too long");
    code[from].offset = (to - from - 1).try_into().map_err(too_long)?;
    Ok(())
}
