//! Black-box tests: each starts the real `mayday` binary on loopback addresses of its own and
//! plays the handsets and the core around it.
//!
//! | Variable | Values | Default |
//! |---|---|---|
//! | `MAYDAY_BIN` | the binary under test | built next to this test |
//! | `MAYDAY_BACKEND` | `auto`, `io_uring`, `epoll`, `af_xdp` | `auto` |
//! | `MAYDAY_WORKERS` | a number | 2 |
//! | `MAYDAY_ACCESS` | `udp`, `tcp`: what handsets use | `tcp` |
//! | `MAYDAY_CORE` | `udp`, `tcp`: what the core uses | `udp` |
//!
//! A test about one transport or back end chooses it itself. A failing test prints every message
//! that it sent or received, and the proxy's log.

mod harness;

mod advertised;
mod agreement;
mod backends;
mod command_line;
mod conformance;
mod dialogs;
mod dns;
mod emergency_callers;
mod emergency_dialogs;
mod emergency_failover;
mod emergency_lane;
mod emergency_numbers;
mod emergency_pool;
mod emergency_rejection;
mod flawed_streams;
mod foreign;
mod forwarding;
mod large_requests;
mod limits;
mod nat;
mod operator;
mod originating;
mod reg_event;
mod registrar_failover;
mod registration;
mod reload;
mod sipp;
mod slow_peers;
mod terminating;
mod tls;
mod torture;
mod transactions;
mod transports;
mod trust;
mod upgrade;
