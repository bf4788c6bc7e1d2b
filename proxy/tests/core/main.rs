//! The protocol core in virtual time: what tests over sockets cannot time exactly or repeat enough.

mod corruption;
mod dialogs;
mod failover;
mod lab;
mod shedding;
mod timers;
