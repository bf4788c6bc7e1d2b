//! An assembler for classic BPF, which needs no privilege to load.
//!
//! The machine has an accumulator A and an index register X, and jumps forward only. A load past
//! the end of the packet ends the program with 0.

use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_B, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JGE,
    BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_LDX, BPF_LEN, BPF_MEM, BPF_MISC, BPF_MOD, BPF_MUL,
    BPF_OR, BPF_RET, BPF_RSH, BPF_ST, BPF_SUB, BPF_TAX, BPF_TXA, BPF_W, BPF_X, BPF_XOR,
    sock_filter,
};

/// A place in a program. Jumps to it come before it.
#[derive(Clone, Copy)]
pub(super) struct Label(usize);

/// What to load into A. Words are big-endian.
#[derive(Clone, Copy)]
pub(super) enum Load {
    /// The length of the payload.
    Length,
    /// The word at this offset in the payload.
    Payload(u32),
    /// The word this far after offset X in the payload.
    AfterX(u32),
    /// The word at this offset in the IP header.
    IpHeader(u32),
    /// The word at offset X from the start of the IP header.
    IpHeaderAtX,
    /// The byte this far after offset X in the payload.
    ByteAfterX(u32),
    Value(u32),
    /// One of the 16 words of scratch memory.
    Stored(u32),
}

#[derive(Clone, Copy)]
#[repr(u32)]
pub(super) enum Operation {
    Add = BPF_ADD,
    Subtract = BPF_SUB,
    Multiply = BPF_MUL,
    Remainder = BPF_MOD,
    And = BPF_AND,
    Or = BPF_OR,
    Xor = BPF_XOR,
    ShiftRight = BPF_RSH,
}

/// A comparison of A with a constant.
#[derive(Clone, Copy)]
pub(super) enum Test {
    Equal(u32),
    NotEqual(u32),
    Less(u32),
    AnyBitOf(u32),
}

/// A limit on the packets of the source whose key is in scratch memory.
#[derive(Clone, Copy)]
pub(super) struct Rate {
    /// What a packet costs, and as much again for each whole KiB.
    pub(super) interval_ns: i32,
    /// How far ahead of its rate a source may be.
    pub(super) tolerance_ns: i32,
}

impl Rate {
    /// The first word of the key.
    pub(super) const KEY: u32 = 4;
    pub(super) const KEY_WORDS: u32 = 3;
}

#[derive(Clone, Copy)]
pub(super) enum Step {
    Plain(sock_filter),
    Jump(Label),
    JumpIf(Test, Label),
    JumpIfExceeds(Rate, Label),
    /// See [`Assembler::fetch`].
    Fetch(u32),
    /// For XDP alone: takes the VLAN tag off the frame.
    Untag,
    /// For XDP alone: in the steps below, the payload starts at this offset and not with the frame.
    PayloadAt(u32),
}

#[derive(Default)]
pub(super) struct Assembler {
    pub(super) steps: Vec<Step>,
    /// The step that each label stands before.
    labels: Vec<usize>,
}

impl Assembler {
    /// A label that is yet to be [placed](Self::place).
    pub(super) fn label(&mut self) -> Label {
        self.labels.push(usize::MAX);
        Label(self.labels.len() - 1)
    }

    pub(super) fn place(&mut self, label: Label) {
        self.labels[label.0] = self.steps.len();
    }

    /// The step that `label` stands before.
    pub(super) fn place_of(&self, label: Label) -> usize {
        self.labels[label.0]
    }

    /// By step: whether a jump may land on it.
    pub(super) fn targets(&self) -> Vec<bool> {
        let mut targets = vec![false; self.steps.len() + 1];
        self.labels.iter().for_each(|&step| targets[step] = true);
        targets
    }

    pub(super) fn load(&mut self, load: Load) {
        let (mode, k) = match load {
            Load::Length => (BPF_LEN, 0),
            Load::Payload(offset) => (BPF_ABS, offset),
            Load::AfterX(offset) => (BPF_IND, offset),
            Load::IpHeader(offset) => (BPF_ABS, libc::SKF_NET_OFF.cast_unsigned() + offset),
            Load::IpHeaderAtX => (BPF_IND, libc::SKF_NET_OFF.cast_unsigned()),
            Load::ByteAfterX(offset) => return self.plain(BPF_LD | BPF_B | BPF_IND, offset),
            Load::Value(value) => (BPF_IMM, value),
            Load::Stored(place) => (BPF_MEM, place),
        };
        self.plain(BPF_LD | BPF_W | mode, k);
    }

    /// Copies A to scratch memory.
    pub(super) fn store(&mut self, place: u32) {
        self.plain(BPF_ST, place);
    }

    pub(super) fn set_x(&mut self, value: u32) {
        self.plain(BPF_LDX | BPF_IMM, value);
    }

    /// Must come before loads after an X that is computed: they reach so many bytes, all of which the
    /// payload has. XDP copies those in one call, which spoils A. For a socket it is nothing.
    pub(super) fn fetch(&mut self, bytes: u32) {
        self.steps.push(Step::Fetch(bytes));
    }

    pub(super) fn copy_a_to_x(&mut self) {
        self.plain(BPF_MISC | BPF_TAX, 0);
    }

    pub(super) fn copy_x_to_a(&mut self) {
        self.plain(BPF_MISC | BPF_TXA, 0);
    }

    pub(super) fn apply(&mut self, operation: Operation, operand: u32) {
        self.plain(BPF_ALU | operation as u32 | BPF_K, operand);
    }

    pub(super) fn apply_x(&mut self, operation: Operation) {
        self.plain(BPF_ALU | operation as u32 | BPF_X, 0);
    }

    pub(super) fn jump(&mut self, to: Label) {
        self.steps.push(Step::Jump(to));
    }

    /// Reaches any distance, though beyond 255 instructions it takes two.
    pub(super) fn jump_if(&mut self, test: Test, to: Label) {
        self.steps.push(Step::JumpIf(test, to));
    }

    /// For eBPF alone. It spoils A.
    pub(super) fn jump_if_exceeds(&mut self, rate: Rate, to: Label) {
        self.steps.push(Step::JumpIfExceeds(rate, to));
    }

    pub(super) fn return_a(&mut self) {
        self.plain(BPF_RET | BPF_A, 0);
    }

    /// # Panics
    /// If a jump goes backward or to a label that was never placed, or a step needs eBPF.
    pub(super) fn finish(self) -> Vec<sock_filter> {
        let starts = self.lay_out();
        let mut program = Vec::new();
        for (index, &step) in self.steps.iter().enumerate() {
            let jump = |to| instruction(BPF_JMP | BPF_JA, self.distance(&starts, index, to) as u32);
            match step {
                Step::Plain(plain) => program.push(plain),
                Step::Jump(to) => program.push(jump(to)),
                Step::JumpIf(test, to) if starts[index + 1] - starts[index] == 1 => {
                    program.push(branch(test, self.distance(&starts, index, to) as u8, 0));
                }
                Step::JumpIf(test, to) => program.extend([branch(test, 0, 1), jump(to)]),
                Step::Fetch(_) => {}
                Step::JumpIfExceeds(..) => unreachable!("classic BPF has no maps"),
                Step::Untag | Step::PayloadAt(_) => unreachable!("a socket sees no frame"),
            }
        }
        program
    }

    /// The first instruction of each step, and the end. Lengthening one jump can put another out
    /// of reach, so this goes from the end: all that a jump passes over is settled by then.
    fn lay_out(&self) -> Vec<usize> {
        let mut to_end = vec![0; self.steps.len() + 1];
        for (index, step) in self.steps.iter().enumerate().rev() {
            let after = to_end[index + 1];
            let far =
                matches!(step, Step::JumpIf(_, to) if after - to_end[self.labels[to.0]] > 255);
            to_end[index] = after + usize::from(!matches!(step, Step::Fetch(_))) + usize::from(far);
        }
        to_end.iter().map(|left| to_end[0] - left).collect()
    }

    fn distance(&self, starts: &[usize], from: usize, to: Label) -> usize {
        starts[self.labels[to.0]]
            .checked_sub(starts[from + 1])
            .expect("jumps go forward")
    }

    fn plain(&mut self, code: u32, k: u32) {
        self.steps.push(Step::Plain(instruction(code, k)));
    }
}

/// The first four bytes, as a load gives them.
pub(super) fn word(bytes: &[u8]) -> u32 {
    u32::from_be_bytes([bytes[0], bytes[1], bytes[2], bytes[3]])
}

fn instruction(code: u32, k: u32) -> sock_filter {
    sock_filter {
        code: code as u16,
        jt: 0,
        jf: 0,
        k,
    }
}

/// Skips `passed` instructions if the test holds, else `failed`.
fn branch(test: Test, passed: u8, failed: u8) -> sock_filter {
    let (code, k, jt, jf) = match test {
        Test::Equal(k) => (BPF_JEQ, k, passed, failed),
        Test::NotEqual(k) => (BPF_JEQ, k, failed, passed),
        Test::Less(k) => (BPF_JGE, k, failed, passed),
        Test::AnyBitOf(k) => (BPF_JSET, k, passed, failed),
    };
    sock_filter {
        jt,
        jf,
        ..instruction(BPF_JMP | code | BPF_K, k)
    }
}
