//! The XDP program as eBPF: loads from a frame, and what becomes of it once its lane is known.
//!
//! It adds no variable to a pointer, which would take `CAP_PERFMON`. A load past the end of the
//! frame leaves that to the kernel.

use std::io;
use std::mem::offset_of;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use libc::{
    BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP,
    BPF_LD, BPF_LDX, BPF_LEN, BPF_LSH, BPF_MEM, BPF_MUL, BPF_OR, BPF_RET, BPF_ST, BPF_STX, BPF_SUB,
    BPF_W, BPF_X, sock_filter,
};

use super::bpf::{Step, Test};
use super::ebpf::{
    self, A, ALU64, EXIT, FRAME, Instruction, JLT, JMP32, JNE, MAP_LOOKUP_ELEM, MOV, PACKET, X,
    add, aim, call, copy, instruction, map_and_key, map_argument, set, skip, stored,
};
use super::frames::{self, Entrance, FIRST_SHED, FIRST_SOCKET, NOT_OURS};
use crate::config::Config;
use crate::io::Lane;
use crate::io::xdp::Gate;
use crate::io::xdp::frame::{ETHERNET, TAG};

const JSLT: u32 = 0xc0;
const TO_BIG_ENDIAN: u32 = 0xd8;
const ATOMIC: u32 = 0xc0;
/// Makes an atomic operation a fence too.
const FETCH: u32 = 0x01;

/// The start of the frame, while the verifier knows how much of it there is.
const DATA: u8 = 2;
/// That of the payload.
const LENGTH: u8 = 9;

/// Fields of `xdp_md`.
const DATA_END: i16 = 4;
const QUEUE: i16 = 16;

/// Scratch memory.
const WAS_TAGGED: u32 = 10;
const GATE_KEY: u32 = 11;

/// Below scratch memory, from the frame pointer.
const FETCHED: i16 = -256;

const ADJUST_HEAD: i32 = 44;
const REDIRECT_MAP: i32 = 51;
const GET_BUFF_LEN: i32 = 188;
const LOAD_BYTES: i32 = 189;

const DROP: i32 = 1;
const PASS: i32 = 2;

/// Loads the program of an interface with these maps: its gates by queue and lane, and its sockets.
pub(in crate::io) fn load_xdp(
    config: &Config,
    entrances: &[Entrance],
    [gates, sockets]: [RawFd; 2],
) -> io::Result<OwnedFd> {
    const XDP: u32 = 6;
    let (asm, buckets) = (frames::program(config, entrances), ebpf::buckets()?);
    let mut code = vec![copy(PACKET, 1), call(GET_BUFF_LEN), copy(LENGTH, A)];
    let clear = |place| instruction(BPF_ST | BPF_MEM | BPF_W, FRAME, 0, stored(place), 0);
    code.extend([FIRST_SOCKET, FIRST_SHED, WAS_TAGGED].map(clear));
    let (mut writer, targets) = (Writer::default(), asm.targets());
    let limiter = (buckets.as_raw_fd(), copy(2, LENGTH));
    ebpf::translate(&asm, limiter, &mut code, |index, code| {
        let before = index.checked_sub(1).filter(|_| !targets[index]);
        writer.write(asm.steps[index], before.map(|it| asm.steps[it]), code)
    })?;
    land(&mut code, &writer.returns)?;
    writer.admit(&mut code, gates, sockets);
    land(&mut code, &writer.passes)?;
    code.extend([
        read(1, FRAME, stored(WAS_TAGGED)),
        instruction(BPF_JMP | BPF_JEQ, 1, 0, 3, 0),
    ]);
    code.extend(move_start(-(TAG as i32)));
    code.extend([set(A, PASS), exit()]);
    ebpf::load_code(XDP, &code)
}

#[derive(Default)]
struct Writer {
    payload: u32,
    /// How long the frame is at least, by a test since the last label.
    tested: u32,
    /// How much of it may be read through [`DATA`].
    proved: u32,
    /// The jumps that end the search for the lane, and those that leave the frame to the kernel.
    returns: Vec<usize>,
    passes: Vec<usize>,
}

impl Writer {
    /// Returns false for a step that is the same as for a socket. `before` is the step that always
    /// runs before it, if there is one.
    fn write(&mut self, step: Step, before: Option<Step>, code: &mut Vec<Instruction>) -> bool {
        if before.is_none() {
            (self.tested, self.proved) = (0, 0);
        }
        let operand_before = |wanted: u32| match before {
            Some(Step::Plain(plain)) if u32::from(plain.code) == wanted => Some(plain.k),
            _ => None,
        };
        match step {
            Step::Plain(plain) => {
                return self.write_plain(plain, operand_before(BPF_LDX | BPF_IMM), code);
            }
            Step::JumpIf(Test::Less(least), _) if operand_before(BPF_LD | BPF_LEN).is_some() => {
                self.tested = self.payload + least;
                return false;
            }
            Step::Jump(_) | Step::JumpIf(..) => return false,
            Step::JumpIfExceeds(..) => {
                self.proved = 0;
                return false;
            }
            Step::Fetch(bytes) => self.fetch(self.payload, bytes, code),
            Step::Untag => {
                code.extend(move_start(TAG as i32));
                self.pass_if(instruction(BPF_JMP | JNE, A, 0, 0, 0), code);
                let note = instruction(BPF_ST | BPF_MEM | BPF_W, FRAME, 0, stored(WAS_TAGGED), 1);
                code.extend([note, add(LENGTH, -(TAG as i32))]);
                (self.tested, self.proved) = (0, 0);
            }
            Step::PayloadAt(offset) => {
                self.payload = offset;
                code.push(instruction(BPF_ALU | BPF_SUB, LENGTH, 0, 0, offset as i32));
            }
        }
        true
    }

    /// `x` is the value of X, if that is known.
    fn write_plain(
        &mut self,
        plain: sock_filter,
        x: Option<u32>,
        code: &mut Vec<Instruction>,
    ) -> bool {
        let operation = u32::from(plain.code);
        let (class, size, mode) = (operation & 0x07, operation & 0x18, operation & 0xe0);
        let in_header = plain.k.checked_sub(libc::SKF_NET_OFF.cast_unsigned());
        let offset = in_header.map_or_else(|| plain.k + self.payload, |it| it + ETHERNET as u32);
        let bytes = if size == BPF_B { 1 } else { 4 };
        match (class, mode, x) {
            (BPF_LD, BPF_ABS, _) | (BPF_LD, BPF_IND, Some(_)) => {
                let offset = offset + x.filter(|_| mode == BPF_IND).unwrap_or(0);
                if offset + bytes > self.proved {
                    self.prove(self.tested.max(offset + bytes), code);
                }
                code.push(instruction(
                    size | BPF_LDX | BPF_MEM,
                    A,
                    DATA,
                    offset as i16,
                    0,
                ));
            }
            (BPF_LD, BPF_IND, None) => {
                if in_header.is_some() {
                    self.fetch(offset, bytes, code);
                }
                read_fetched(in_header.map_or(plain.k, |_| 0), bytes, code);
                return true;
            }
            (BPF_LD, BPF_LEN, _) => {
                // As a sum, so that the verifier does not follow each length on its own.
                code.push(instruction(BPF_ALU | MOV, A, 0, 0, 0));
                code.push(instruction(BPF_ALU | BPF_ADD | BPF_X, A, LENGTH, 0, 0));
                return true;
            }
            (BPF_RET, ..) => {
                self.returns.push(code.len());
                code.push(skip(0));
                return true;
            }
            _ => return false,
        }
        code.extend((bytes == 4).then(|| instruction(BPF_ALU | TO_BIG_ENDIAN, A, 0, 0, 32)));
        true
    }

    /// Copies to [`FETCHED`] what is so far after offset X in the frame.
    fn fetch(&mut self, offset: u32, bytes: u32, code: &mut Vec<Instruction>) {
        code.extend([copy(1, PACKET), copy(2, X), add(2, offset as i32)]);
        code.extend([copy(3, FRAME), add(3, FETCHED.into())]);
        code.extend([set(4, bytes as i32), call(LOAD_BYTES)]);
        self.pass_if(instruction(JMP32 | JNE, A, 0, 0, 0), code);
        self.proved = 0;
    }

    /// Shows the verifier that the frame has so many bytes. The pointer is read anew each time, or
    /// the verifier would go through all that follows once for each length.
    fn prove(&mut self, bytes: u32, code: &mut Vec<Instruction>) {
        code.extend([read(DATA, PACKET, 0), read(3, PACKET, DATA_END)]);
        code.extend([copy(1, DATA), add(1, bytes as i32)]);
        self.pass_if(instruction(BPF_JMP | BPF_JGT | BPF_X, 1, 3, 0, 0), code);
        self.proved = bytes;
    }

    fn pass_if(&mut self, jump: Instruction, code: &mut Vec<Instruction>) {
        self.passes.push(code.len());
        code.push(jump);
    }

    /// Takes a frame whose lane is in A through that lane's [`Gate`]. It ends by passing the frame.
    fn admit(&mut self, code: &mut Vec<Instruction>, gates: RawFd, sockets: RawFd) {
        const LANE: u8 = 7;
        const GATE: u8 = 8;
        let field = |to, offset: usize| read(to, GATE, offset as i16);
        let count = |offset: usize, amount| {
            let (operation, kind) = (BPF_STX | ATOMIC | BPF_W, (BPF_ADD | FETCH) as i32);
            [
                set(1, amount),
                instruction(operation, GATE, 1, offset as i16, kind),
            ]
        };
        let (admitted, is_open) = (offset_of!(Gate, admitted), offset_of!(Gate, is_open));

        self.pass_if(instruction(JMP32 | BPF_JGE, A, 0, 0, NOT_OURS as i32), code);
        code.extend([
            copy(LANE, A),
            read(1, PACKET, QUEUE),
            instruction(BPF_ALU | BPF_MUL, 1, 0, 0, Lane::ALL.len() as i32),
            instruction(BPF_ALU | BPF_ADD | BPF_X, 1, LANE, 0, 0),
            instruction(BPF_STX | BPF_MEM | BPF_W, FRAME, 1, stored(GATE_KEY), 0),
        ]);
        code.extend(map_and_key(gates, GATE_KEY));
        code.push(call(MAP_LOOKUP_ELEM));
        self.pass_if(instruction(BPF_JMP | BPF_JEQ, A, 0, 0, 0), code);
        code.extend([copy(GATE, A), field(1, is_open)]);
        self.pass_if(instruction(BPF_JMP | BPF_JEQ, 1, 0, 0, 0), code);

        let shed = [
            &count(offset_of!(Gate, shed), 1)[..],
            &[set(A, DROP), exit()],
        ]
        .concat();
        code.extend([
            field(1, admitted),
            field(2, offset_of!(Gate, limit)),
            instruction(BPF_ALU | BPF_SUB | BPF_X, 1, 2, 0, 0),
            read(2, FRAME, stored(FIRST_SHED)),
            instruction(JMP32 | JSLT, 1, 0, 1 + shed.len() as i16, 0),
        ]);
        self.pass_if(instruction(JMP32 | JLT | BPF_X, LANE, 2, 0, 0), code);
        code.extend(shed);

        // The worker finds the index of the socket in place of our MAC address.
        let redirect = [
            &[
                read(1, FRAME, stored(FIRST_SOCKET)),
                instruction(ALU64 | BPF_ADD | BPF_X, 1, LANE, 0, 0),
                instruction(BPF_STX | BPF_MEM | BPF_H, DATA, 1, 0, 0),
            ][..],
            &map_argument(sockets),
            &[
                read(2, PACKET, QUEUE),
                set(3, DROP),
                call(REDIRECT_MAP),
                exit(),
            ],
        ]
        .concat();
        self.prove(2, code);
        // Counting before this second look lets a worker that closes the gate know what is to come.
        code.extend(count(admitted, 1));
        code.push(field(1, is_open));
        code.push(instruction(
            BPF_JMP | BPF_JEQ,
            1,
            0,
            redirect.len() as i16,
            0,
        ));
        code.extend(redirect);
        code.extend(count(admitted, -1));
    }
}

/// Loads A from [`FETCHED`], in pieces, since the stack must be read aligned.
fn read_fetched(offset: u32, bytes: u32, code: &mut Vec<Instruction>) {
    let (mut at, end) = (offset, offset + bytes);
    while at < end {
        let (size, width) = match (at % 4, end - at) {
            (0, 4) => (BPF_W, 4),
            (0 | 2, 2..) => (BPF_H, 2),
            _ => (BPF_B, 1),
        };
        let (to, bits) = (if at == offset { A } else { 1 }, 8 * width as i32);
        code.push(instruction(
            BPF_LDX | BPF_MEM | size,
            to,
            FRAME,
            FETCHED + at as i16,
            0,
        ));
        code.extend((width > 1).then(|| instruction(BPF_ALU | TO_BIG_ENDIAN, to, 0, 0, bits)));
        if to != A {
            code.push(instruction(BPF_ALU | BPF_LSH, A, 0, 0, bits));
            code.push(instruction(BPF_ALU | BPF_OR | BPF_X, A, to, 0, 0));
        }
        at += width;
    }
}

/// Makes `jumps` go to what is written next.
fn land(code: &mut [Instruction], jumps: &[usize]) -> io::Result<()> {
    let here = code.len();
    jumps.iter().try_for_each(|&at| aim(code, at, here))
}

fn read(to: u8, from: u8, offset: i16) -> Instruction {
    instruction(BPF_LDX | BPF_MEM | BPF_W, to, from, offset, 0)
}

/// Of the frame. With that past a tag, the IP header is where it is in any other.
fn move_start(bytes: i32) -> [Instruction; 3] {
    [copy(1, PACKET), set(2, bytes), call(ADJUST_HEAD)]
}

fn exit() -> Instruction {
    instruction(BPF_JMP | EXIT, 0, 0, 0, 0)
}
