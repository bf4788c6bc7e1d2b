//! What operators use: commands, logs, monitoring and packages. None of it depends on the back end
//! or the transport, so `tests/run` runs these tests once.

mod admin;
mod ctl;
mod explain;
mod first_steps;
mod logs;
mod monitoring;
mod package;
mod records;
mod service;
mod state;
mod trace;
