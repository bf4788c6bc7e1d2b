//! Two sockets on one address, between which the kernel sorts, so that a flood that fills one
//! costs the other nothing.

use std::io;
use std::net::{SocketAddrV4, UdpSocket};

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Type};

use super::Socket;

/// Long enough to cover one of the words that the program reads, wherever it starts.
pub(crate) const MARK: &str = "zzzzzzzzzzz";
const STRIDE: usize = MARK.len() - 3;
/// The mark is in the handset's Via, which only the proxy's own fields precede.
const SEARCHED_BYTES: u32 = 768;

impl Socket {
    /// The second socket gets the datagrams that hold [`MARK`], and the first all others. With a
    /// `prefix`, only datagrams that start with it are searched.
    pub(crate) fn bind_sorted(
        address: SocketAddrV4,
        prefix: Option<[u8; 4]>,
    ) -> io::Result<[Self; 2]> {
        // SO_REUSEPORT would share the address with another run unawares.
        UdpSocket::bind(address)?;
        let bind = || {
            let socket = socket2::Socket::new(Domain::IPV4, Type::DGRAM, None)?;
            socket.set_reuse_port(true)?;
            Self::finish(socket, address)
        };
        let sockets = [bind()?, bind()?];
        let mut code = program(prefix);
        let program = libc::sock_fprog {
            len: code.len() as _,
            filter: code.as_mut_ptr(),
        };
        setsockopt(&sockets[0], sockopt::AttachReusePortCbpf, &program)?;
        Ok(sockets)
    }
}

/// A load beyond the end of the datagram also returns 0.
fn program(prefix: Option<[u8; 4]>) -> Vec<sock_filter> {
    let op = |code: u32, k, jt, jf| sock_filter {
        code: code as u16,
        jt,
        jf,
        k,
    };
    let load = |offset| op(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
    let test = |word, jt, jf| op(BPF_JMP | BPF_JEQ | BPF_K, u32::from_be_bytes(word), jt, jf);
    let choose = |socket| op(BPF_RET | BPF_K, socket, 0, 0);

    let mut code = Vec::new();
    if let Some(prefix) = prefix {
        code.extend([load(0), test(prefix, 1, 0), choose(0)]);
    }
    for offset in (0..SEARCHED_BYTES).step_by(STRIDE) {
        code.extend([load(offset), test([MARK.as_bytes()[0]; 4], 0, 1), choose(1)]);
    }
    code.push(choose(0));
    code
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;
    use std::time::Duration;

    use super::*;
    use crate::rig::block::Block;
    use crate::socket::{Inbox, wait};

    #[test]
    fn the_mark_is_found_at_any_offset_after_the_prefix() {
        let claim = Block::claim(None).unwrap();
        let address = claim.block.scscf();
        let sockets = Socket::bind_sorted(address, Some(*b"REGI")).unwrap();
        let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
        for offset in 300..320 {
            for (start, mark, chosen) in [("REGI", MARK, 1), ("REGI", "z", 0), ("INVI", MARK, 0)] {
                let text = format!("{start:offset$}{mark:900}");
                sender.send_to(text.as_bytes(), address).unwrap();
                let ready = wait(sockets.iter().map(Socket::as_fd), Duration::from_secs(30));
                assert_eq!(ready.unwrap(), 1 << chosen, "{start} {offset} {mark}");
                sockets[chosen].try_receive(&mut Inbox::new()).unwrap();
            }
        }
    }
}
