//! Programs that find the lane and the worker of an ESP packet in its SPI.

use std::io;
use std::os::fd::AsRawFd;

use socket2::Socket;

use super::bpf::{Assembler, Load, Operation, Test};
use super::lane::{jump_if_flooding, set_x_past_ip_header};
use super::{attach_classic_program, ebpf};
use crate::config::{Config, Listener};
use crate::io::Lane;
use crate::io::sockets::set_integer;
use crate::ipsec::{SPI_EMERGENCY, SPI_FLAG_BITS};

/// Scratch memory.
const SPI: u32 = 0;
const WORKER: u32 = 1;

/// Makes the raw socket with `index` take only what is for it.
pub(in crate::io) fn filter_raw(
    config: &Config,
    listener: &Listener,
    socket: &Socket,
    index: usize,
) -> io::Result<()> {
    let ipv4 = listener.address.is_ipv4();
    let options = [libc::SO_ATTACH_BPF, libc::SO_ATTACH_FILTER];
    attach(config, socket, options, |asm, rate| {
        let drop = asm.label();
        match ipv4 {
            true => set_x_past_ip_header(asm, ipv4),
            false => asm.set_x(0),
        }
        find_socket(asm, config);
        asm.jump_if(Test::NotEqual(index as u32), drop);
        // Anyone can write the bit of the emergency lane.
        if let Some(rate) = rate.filter(|_| index < config.node.workers) {
            jump_if_flooding(asm, ipv4, rate, drop);
        }
        asm.load(Load::Value(u32::MAX));
        asm.return_a();
        asm.place(drop);
        asm.load(Load::Value(0));
    })
}

/// Steers the `SO_REUSEPORT` group for ESP within UDP.
pub(in crate::io) fn steer_encapsulated(
    config: &Config,
    listener: &Listener,
    socket: &Socket,
) -> io::Result<()> {
    let options = [
        libc::SO_ATTACH_REUSEPORT_EBPF,
        libc::SO_ATTACH_REUSEPORT_CBPF,
    ];
    attach(config, socket, options, |asm, rate| {
        asm.set_x(0);
        find_socket(asm, config);
        let Some(rate) = rate else { return };
        let ([emergency, flooding], workers) = ([(); 2].map(|()| asm.label()), config.node.workers);
        asm.jump_if(Test::Less(workers as u32), emergency);
        asm.return_a();
        asm.place(emergency);
        jump_if_flooding(asm, listener.address.is_ipv4(), rate, flooding);
        asm.load(Load::Stored(WORKER));
        asm.return_a();
        asm.place(flooding);
        asm.load(Load::Stored(WORKER));
        asm.apply(Operation::Add, workers as u32);
    })
}

/// Attaches what `write` gives: as eBPF with `limits.source_rate`, or else as classic BPF without.
fn attach(
    config: &Config,
    socket: &Socket,
    [extended, classic]: [i32; 2],
    write: impl Fn(&mut Assembler, Option<u32>),
) -> io::Result<()> {
    let program = |rate| {
        let mut asm = Assembler::default();
        write(&mut asm, rate);
        asm.return_a();
        asm
    };
    ebpf::load(&program(config.limits.source_rate))
        .and_then(|loaded| set_integer(socket, libc::SOL_SOCKET, extended, loaded.as_raw_fd()))
        .or_else(|_| attach_classic_program(socket, classic, program(None)))
}

/// Leaves `lane * workers + worker` in A, for the ESP header at offset X. One that is too short
/// goes to the first worker, to be counted.
fn find_socket(asm: &mut Assembler, config: &Config) {
    let workers = config.node.workers as u32;
    let [emergency, done] = [(); 2].map(|()| asm.label());
    load_spi(asm);
    asm.store(SPI);
    asm.apply(Operation::ShiftRight, SPI_FLAG_BITS);
    asm.apply(Operation::Remainder, workers);
    asm.store(WORKER);
    asm.load(Load::Stored(SPI));
    asm.jump_if(Test::AnyBitOf(SPI_EMERGENCY), emergency);
    asm.load(Load::Stored(WORKER));
    asm.apply(Operation::Add, workers);
    asm.jump(done);
    asm.place(emergency);
    asm.load(Load::Stored(WORKER));
    asm.place(done);
}

/// Leaves in A the [`Lane`] of the ESP packet that is the payload.
pub(super) fn find_lane(asm: &mut Assembler, config: &Config, listener: &Listener) {
    let [emergency, normal, done] = [(); 3].map(|()| asm.label());
    asm.set_x(0);
    load_spi(asm);
    asm.jump_if(Test::AnyBitOf(SPI_EMERGENCY), emergency);
    asm.jump(normal);
    asm.place(emergency);
    if let Some(rate) = config.limits.source_rate {
        jump_if_flooding(asm, listener.address.is_ipv4(), rate, normal);
    }
    asm.load(Load::Value(Lane::Emergency as u32));
    asm.jump(done);
    asm.place(normal);
    asm.load(Load::Value(Lane::InProgress as u32));
    asm.place(done);
}

/// From the ESP header at offset X, or 0 if that is too short.
fn load_spi(asm: &mut Assembler) {
    let [short, known] = [(); 2].map(|()| asm.label());
    asm.load(Load::Length);
    asm.apply_x(Operation::Subtract);
    asm.jump_if(Test::Less(4), short);
    asm.fetch(4);
    asm.load(Load::AfterX(0));
    asm.jump(known);
    asm.place(short);
    asm.load(Load::Value(0));
    asm.place(known);
}
