//! What is inside ESP: UDP and TCP and, in tunnel mode, a whole IP packet.

pub mod checksum;
mod packet;
mod reassembly;
mod segment;

pub use packet::{Fragment, Packet, put_header};
pub use reassembly::Reassembly;
pub use segment::{TCP_HEADER, ports, put_udp, set_tcp_checksum, udp_payload};

pub const IPV4: u8 = 4;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const IPV6: u8 = 41;
/// Marks a dummy packet (RFC 4303 2.6).
pub const NO_NEXT_HEADER: u8 = 59;
