//! The protocol core in virtual time: what tests over sockets cannot time exactly or repeat enough.

mod bearers;
mod cancel;
mod corruption;
mod dialogs;
mod emergency_policy;
mod expiry;
mod failover;
mod findings;
mod flaws;
mod flows;
mod ipsec;
mod lab;
mod limits;
mod overload_control;
mod policing;
mod pool;
mod radio_timers;
mod reg_event;
mod roamers;
mod session_timers;
mod shapes;
mod shedding;
mod simulation;
mod timers;
mod torture;
