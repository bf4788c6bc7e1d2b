//! The state in a file: what outlasts `kill -9`, and what becomes of a file that cannot be used.

mod file;
mod kills;
mod restart;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::harness::*;

/// A path that outlasts the folder of each process.
fn state_file() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state.redb");
    (folder, path)
}

fn lab_on(path: &Path, config: &str) -> Lab {
    Lab::with_admin(&format!(
        "state.path = {path:?}\nnode.workers = 2\n{config}"
    ))
}

fn with_workers(config: &str, workers: usize) -> String {
    config.replace("workers = 2", &format!("workers = {workers}"))
}

/// By the proxy's word, the file has all that happened before this time.
fn durable_until(lab: &Lab) -> Instant {
    // The metric is rounded.
    let now = Instant::now() - Duration::from_millis(5);
    now - Duration::from_secs_f64(lab.metric("state_lag_seconds"))
}

#[track_caller]
fn await_durable(lab: &Lab) {
    let start = Instant::now();
    eventually("the file to catch up", || {
        (durable_until(lab) > start).then_some(())
    });
}
