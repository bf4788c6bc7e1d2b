//! Times Mayday's parser beside others, once all have given the same answers.

mod messages;
mod parsers;
mod work;

use std::hint::black_box;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use clap::Parser as _;
use serde_json::json;

use parsers::{Ezk, Mayday, Rsip, Siparse, Sofia};
use work::{Discard, Parser, TypedParser};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// How long one parser works on one input in one round.
const TURN: Duration = Duration::from_millis(20);

/// Times Mayday's parser beside others, once all have given the same answers.
#[derive(clap::Parser)]
#[command(bin_name = "benches/rivals/run")]
struct Options {
    /// The rounds, in each of which every parser has a turn
    #[arg(long, value_name = "N", default_value_t = 15, value_parser = clap::value_parser!(u16).range(5..))]
    rounds: u16,
    /// Also write the last column to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

type Run<'a, Output> = Box<dyn Fn(&Bytes) -> Option<Output> + 'a>;

/// One parser at one kind of work.
struct Entry<'a> {
    parser: &'static str,
    answers: Run<'a, Vec<String>>,
    timed: Run<'a, ()>,
}

macro_rules! entry {
    ($type:ty, $parser:ident.$work:ident) => {
        Entry {
            parser: <$type>::NAME,
            answers: Box::new(|message| {
                let mut answers = Vec::new();
                $parser.$work(message, &mut answers).map(|()| answers)
            }),
            timed: Box::new(|message| $parser.$work(message, &mut Discard)),
        }
    };
}

fn framing<P: Parser>(parser: &P) -> Entry<'_> {
    entry!(P, parser.framing)
}

fn proxy_fields<P: TypedParser>(parser: &P) -> Entry<'_> {
    entry!(P, parser.proxy_fields)
}

fn main() -> Result<()> {
    let options = Options::parse();
    let sofia = Sofia::new();
    let works = [
        (
            "Framing",
            vec![
                framing(&Mayday),
                framing(&Siparse),
                framing(&Ezk),
                framing(&Rsip),
                framing(&sofia),
            ],
        ),
        (
            "Proxy fields",
            vec![
                proxy_fields(&Mayday),
                proxy_fields(&Ezk),
                proxy_fields(&Rsip),
                proxy_fields(&sofia),
            ],
        ),
    ];
    let (names, messages): (Vec<_>, Vec<_>) = messages::all().into_iter().unzip();
    for (work, entries) in &works {
        for (name, message) in names.iter().zip(&messages) {
            compare(entries, message).with_context(|| format!("{work} of the {name}"))?;
        }
    }

    let inputs: Vec<_> = messages.chunks(1).chain([&messages[..]]).collect();
    let mut figures = Vec::new();
    for (work, entries) in &works {
        print!("{:<18}", format!("{work}, ns"));
        names.iter().for_each(|name| print!("{name:>10}"));
        println!("{:>10}{:>10}", "In turn", "/ Mayday");
        let columns: Vec<_> = (inputs.iter())
            .map(|input| medians(entries, input, options.rounds))
            .collect();
        let mixed = &columns[messages.len()];
        for (row, entry) in entries.iter().enumerate() {
            print!("{:<18}", entry.parser);
            columns
                .iter()
                .for_each(|column| print!("{:>10.0}", column[row]));
            println!("{:>10.2}", mixed[row] / mixed[0]);
            figures.push(json!({"work": work, "parser": entry.parser, "nanoseconds": mixed[row]}));
        }
        println!();
    }
    print!("{:<18}", "Bytes");
    messages
        .iter()
        .for_each(|message| print!("{:>10}", message.len()));
    println!();
    if let Some(path) = options.json {
        std::fs::write(&path, format!("{:#}\n", json!(figures)))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

fn compare(entries: &[Entry], message: &Bytes) -> Result<()> {
    let answers = |entry: &Entry| {
        (entry.answers)(message).with_context(|| format!("{} cannot read it", entry.parser))
    };
    let ours = answers(&entries[0])?;
    for entry in &entries[1..] {
        let theirs = answers(entry)?;
        ensure!(
            theirs == ours,
            "{} gives {theirs:?}, and Mayday {ours:?}",
            entry.parser
        );
    }
    Ok(())
}

/// The nanoseconds that each entry takes for one of `messages`. Each round starts with another entry.
fn medians(entries: &[Entry], messages: &[Bytes], rounds: u16) -> Vec<f64> {
    let mut times = vec![Vec::new(); entries.len()];
    for round in 0..usize::from(rounds) {
        for turn in 0..entries.len() {
            let index = (round + turn) % entries.len();
            times[index].push(time(&entries[index], messages));
        }
    }
    let median = |mut times: Vec<f64>| {
        times.sort_by(f64::total_cmp);
        times[times.len() / 2]
    };
    times.into_iter().map(median).collect()
}

fn time(entry: &Entry, messages: &[Bytes]) -> f64 {
    // Enough for reading the clock not to count.
    const BATCH: usize = 200;
    let (start, mut count) = (Instant::now(), 0);
    while start.elapsed() < TURN {
        for _ in 0..BATCH {
            for message in messages {
                black_box((entry.timed)(black_box(message)));
            }
        }
        count += BATCH * messages.len();
    }
    start.elapsed().as_nanos() as f64 / count as f64
}
