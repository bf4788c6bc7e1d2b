//! What operators use: commands, logs, monitoring and packages. None of it depends on the back end
//! or the transport, so `tests/run` runs these tests once, against the release build.

mod first_steps;
mod logs;
mod package;
mod service;

mod explain;
mod records;
mod trace;
mod admin;
mod ctl;
mod monitoring;
