//! Empties the queues into the file. The file has a thread of its own, so that one that hangs is
//! noticed.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{iter, mem, thread};

use crossbeam::channel::{self, Receiver, Sender};

use super::{Records, line};
use crate::append::{Appender, Batch};
use crate::background::Background;
use crate::io::Crew;
use crate::time::Time;

/// 2,000 a second, so that a flood cannot fill the disk at the speed of the network.
const REFUSED_PER_ROUND: usize = 100;

/// What may wait for a slow file. Refused attempts get a sixteenth of it.
const BACKLOG_BYTES: usize = 64 << 20;

/// A write that takes longer has blocked.
const PATIENCE: Duration = Duration::from_secs(5);

/// Between two errors in the log, and from the last overflow to the end of its alarm.
const QUIET: Duration = Duration::from_secs(10);

type Written = Result<(), (usize, io::Error)>;

pub(crate) fn start(crew: &Arc<Crew>) -> io::Result<Background> {
    let (mut writer, crew) = (Writer::start()?, Arc::clone(crew));
    Background::start("mayday-records", move |is_last| {
        let shared = crew.shared();
        let (records, path) = (&*shared.records, shared.config.records.as_deref());
        let origin = crew.wall_clock(Time::default());
        let paced = path.is_some() && !is_last;
        let refused = if paced {
            REFUSED_PER_ROUND
        } else {
            records.refused.len()
        };
        let served = iter::from_fn(|| records.served.pop()).take(records.served.len());
        let refused = iter::from_fn(|| records.refused.pop()).take(refused);
        let mut taken: Vec<_> = served.chain(refused).collect();
        let mut overflow = records.overflow.swap(0, Relaxed);
        if let Some(path) = path {
            taken.sort_by_key(|record| record.end.map_or(Time::NEVER, |(at, _)| at));
            for record in &taken {
                match writer.backlog.size()
                    < BACKLOG_BYTES / if record.is_served() { 1 } else { 16 }
                {
                    true => writer.backlog.push(|out| line::write(out, record, origin)),
                    false => overflow += 1,
                }
            }
            writer.round(records, path, overflow, is_last);
        } else {
            records.is_failing.store(false, Relaxed);
        }
        records.remember(taken, origin);
    })
}

struct Writer {
    to_file: Sender<(PathBuf, Batch)>,
    from_file: Receiver<Written>,
    backlog: Batch,
    /// When the batch that is being written was handed over, and its lines.
    in_flight: Option<(Instant, usize)>,
    /// Why the last write failed.
    error: Option<String>,
    /// Whether that write had lines, so that only one with lines can show that all is well.
    has_lost_lines: bool,
    overflowed: Option<Instant>,
    /// When an error was last logged, and how many were lost by then.
    logged: Option<(Instant, u64)>,
}

impl Writer {
    fn start() -> io::Result<Self> {
        let (to_file, batches) = channel::bounded::<(PathBuf, Batch)>(1);
        let (results, from_file) = channel::bounded(1);
        let write = move || {
            let mut file = Appender::default();
            for (path, batch) in batches {
                let _ = results.send(append(&mut file, &path, &batch));
            }
        };
        thread::Builder::new()
            .name("mayday-file".into())
            .spawn(write)?;
        Ok(Self {
            to_file,
            from_file,
            backlog: Batch::default(),
            in_flight: None,
            error: None,
            has_lost_lines: false,
            overflowed: None,
            logged: None,
        })
    }

    fn round(&mut self, records: &Records, path: &Path, overflow: u64, is_last: bool) {
        let wait = if is_last {
            PATIENCE / 2
        } else {
            Duration::from_millis(10)
        };
        self.collect(records, wait);
        // Even with no lines: a file that cannot be opened should be known before the first call.
        if self.in_flight.is_none() {
            self.in_flight = Some((Instant::now(), self.backlog.units()));
            let _ = self
                .to_file
                .send((path.into(), mem::take(&mut self.backlog)));
            self.collect(records, wait);
        }
        if overflow > 0 {
            records.lost.fetch_add(overflow, Relaxed);
            self.overflowed = Some(Instant::now());
        }
        let blocked = self
            .in_flight
            .filter(|(since, _)| is_last || since.elapsed() > PATIENCE);
        if let Some((_, lines)) = blocked.filter(|_| is_last) {
            records
                .lost
                .fetch_add((lines + self.backlog.units()) as u64, Relaxed);
        }
        let overflowed = self.overflowed.filter(|at| at.elapsed() < QUIET);
        let problem = (blocked.map(|_| "the file has blocked"))
            .or(self.error.as_deref())
            .or(overflowed.map(|_| "they come faster than they are written"));
        let (path, lost) = (path.display(), records.lost());
        let was_failing = records.is_failing.swap(problem.is_some(), Relaxed);
        let is_news = |(at, known): (Instant, u64)| match at.elapsed() > QUIET || is_last {
            true => known != lost || !was_failing,
            false => known == 0 && lost > 0,
        };
        if let Some(problem) = problem {
            if self.logged.is_none_or(is_news) {
                tracing::error!(
                    "emergency records cannot be written to {path}: {problem}; {lost} lost so far"
                );
                self.logged = Some((Instant::now(), lost));
            }
        } else if was_failing {
            tracing::info!("emergency records are written to {path} again; {lost} lost so far");
        }
    }

    /// Takes the outcome of the batch in flight, if it comes in time.
    fn collect(&mut self, records: &Records, wait: Duration) {
        let Some((_, lines)) = self.in_flight else {
            return;
        };
        let Ok(result) = self.from_file.recv_timeout(wait) else {
            return;
        };
        self.in_flight = None;
        let written = result
            .as_ref()
            .map_or_else(|(written, _)| *written, |()| lines);
        records.written.fetch_add(written as u64, Relaxed);
        records.lost.fetch_add((lines - written) as u64, Relaxed);
        if lines > 0 {
            self.has_lost_lines = written < lines;
        }
        match result {
            Err((_, error)) => self.error = Some(error.to_string()),
            Ok(()) if self.has_lost_lines => {}
            Ok(()) => self.error = None,
        }
    }
}

fn append(file: &mut Appender, path: &Path, batch: &Batch) -> Written {
    let is_new = file.follow(path).map_err(|error| (0, error))?;
    // A crash of the machine may have left half a line.
    let mut last = [b'\n'];
    if is_new && let Some(at) = file.size().checked_sub(1) {
        let _ = File::open(path).and_then(|file| file.read_exact_at(&mut last, at));
    }
    if last != [b'\n'] {
        let mut end = Batch::default();
        end.push(|out| out.push(b'\n'));
        file.append(&end).map_err(|(_, error)| (0, error))?;
    }
    file.append(batch)
}
