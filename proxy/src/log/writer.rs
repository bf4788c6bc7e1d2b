//! The queue of lines, and the thread that writes them.

use std::io::{self, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender};
use tracing::Level;

use super::line::Line;
use super::{count_drop, dropped, style};
use crate::io::is_stderr_full;

const QUEUE_LINES: usize = 1024;

/// The least time between two reports of dropped lines.
const REPORT_INTERVAL: Duration = Duration::from_secs(10);

/// How long the exit waits for the last lines: if their reader is behind, and in any case.
const GRACE: Duration = Duration::from_millis(50);
const LONGEST_FLUSH: Duration = Duration::from_secs(2);

static QUEUE: LazyLock<(Sender<String>, Receiver<String>)> =
    LazyLock::new(|| channel::bounded(QUEUE_LINES));

/// Lines in the queue or being written.
static UNWRITTEN: AtomicUsize = AtomicUsize::new(0);

pub(super) fn start() -> io::Result<()> {
    let thread = thread::Builder::new().name("mayday-log".into());
    thread.spawn(write_lines).map(drop)
}

pub(super) fn enqueue(line: String) {
    UNWRITTEN.fetch_add(1, SeqCst);
    if QUEUE.0.try_send(line).is_err() {
        UNWRITTEN.fetch_sub(1, SeqCst);
        count_drop();
    }
}

/// To be called before the process ends. Gives up on a reader that has stopped.
pub(crate) fn flush() {
    let start = Instant::now();
    while UNWRITTEN.load(SeqCst) > 0 {
        let waited = start.elapsed();
        if waited > LONGEST_FLUSH || (waited > GRACE && is_stderr_full()) {
            return;
        }
        thread::sleep(Duration::from_millis(1));
    }
}

fn write_lines() {
    let write = |line: &str| io::stderr().write_all(line.as_bytes()).is_ok();
    let (mut reported, mut next_report) = (0, Instant::now());
    loop {
        if let Ok(line) = QUEUE.1.recv_timeout(REPORT_INTERVAL) {
            if !write(&line) {
                count_drop();
            }
            UNWRITTEN.fetch_sub(1, SeqCst);
        }
        let total = dropped();
        if total > reported && QUEUE.1.is_empty() && Instant::now() >= next_report {
            let text = format!("log lines dropped count={} total={total}", total - reported);
            if write(&Line::new(Level::WARN, text).render(style())) {
                reported = total;
            }
            next_report = Instant::now() + REPORT_INTERVAL;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_nobody_writes_are_bounded_and_the_rest_counted() {
        for _ in 0..QUEUE_LINES + 7 {
            enqueue(String::new());
        }
        assert_eq!((QUEUE.1.len(), dropped()), (QUEUE_LINES, 7));
    }
}
