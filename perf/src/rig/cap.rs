//! Makes a CPU slower, so that one generator can offer many times what a proxy on it can serve.
//!
//! A cgroup quota would stop the proxy for milliseconds at a time, and add that to each call's
//! latency. This takes the CPU away in far shorter turns.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::rig::cpu;

/// How long the proxy runs at a time.
const TURN: Duration = Duration::from_micros(100);

/// Anything longer is a pause of the whole machine.
const LONGEST_TURN: Duration = Duration::from_millis(2);

/// A real-time thread that spins between the proxy's turns, until this is dropped.
pub(crate) struct Cap {
    stop: Arc<AtomicBool>,
    spinner: Option<JoinHandle<()>>,
}

impl Cap {
    /// A whole CPU needs none.
    pub(crate) fn start(cpu: usize, percent: u32) -> Result<Option<Self>> {
        if percent == 100 {
            return Ok(None);
        }
        let stop = Arc::new(AtomicBool::new(false));
        let (stopped, (report, outcome)) = (stop.clone(), mpsc::channel());
        let spinner = thread::spawn(move || {
            let placed = take_over(cpu);
            let spin = placed.is_ok();
            let _ = report.send(placed);
            while spin && !stopped.load(Relaxed) {
                let asleep = Instant::now();
                thread::sleep(TURN);
                // A proxy cannot be stopped within a system call. Were that time free, one that
                // makes long calls would get more than its share.
                let turn = asleep.elapsed().min(LONGEST_TURN);
                while asleep.elapsed() < turn * 100 / percent {
                    std::hint::spin_loop();
                }
            }
        });
        let cap = Self {
            stop,
            spinner: Some(spinner),
        };
        outcome
            .recv()
            .context("the spinner failed")?
            .map(|()| Some(cap))
    }
}

fn take_over(cpu: usize) -> Result<()> {
    cpu::pin(&[cpu])?;
    ensure!(
        cpu::run_first(),
        "capping the proxy's CPU takes real-time priority; \
         run as root, raise `ulimit -r`, or give the proxy a share of 100"
    );
    Ok(())
}

impl Drop for Cap {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        let _ = self.spinner.take().map(JoinHandle::join);
    }
}

/// For a report.
pub(crate) fn describe(share: u32) -> String {
    if share == 100 {
        return "The proxy has a whole CPU.".into();
    }
    format!(
        "The proxy has {share}% of a CPU: a real-time spinner takes the rest, after turns of about {:?}, \
         and latencies include those pauses.",
        TURN
    )
}
