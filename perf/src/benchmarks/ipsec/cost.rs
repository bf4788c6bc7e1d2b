//! The CPU and the memory that protected handsets cost.

use anyhow::{Result, ensure};
use mayday_esp::Suite;

use super::Options;
use crate::load::Kind;
use crate::report::{Check, Figure, Part, number};
use crate::rig::bench::Bench;
use crate::rig::block::Block;
use crate::rig::contender::{Contender, Entry};
use crate::rig::proxies::{Proxy, Variant};
use crate::rig::rounds;

const MAX_RATIO_TO_CLEAR: f64 = 2.0;
const MAX_RATIO_AT_SCALE: f64 = 1.3;
const MAX_BYTES_A_HANDSET: f64 = 1500.0;

pub(super) fn against_clear(
    options: &Options,
    bench: &Bench,
    checks: &mut Vec<Check>,
) -> Result<Part> {
    let other = Block::claim(None)?;
    let start = |block, ipsec| contender(options, bench, block, options.handsets, ipsec);
    let mut pair = [
        start(other.block, None)?,
        start(bench.block, Some(options.suite))?,
    ];
    let (part, ratio) = rounds::compare("cost", &options.turns, Kind::NormalCall, &mut pair)?;
    checks.push(Check::at_most(
        "CPU a protected call, over that of a clear one",
        Some(ratio),
        MAX_RATIO_TO_CLEAR,
    ));
    Ok(part)
}

pub(super) fn at_scale(options: &Options, bench: &Bench, checks: &mut Vec<Check>) -> Result<Part> {
    let other = Block::claim(None)?;
    let start = |block, handsets| contender(options, bench, block, handsets, Some(options.suite));
    let mut many = start(bench.block, options.many)?;
    let few = start(other.block, options.few)?;

    many.drain(None)?;
    let (resident, peak) = many.with(|_, server| {
        let associations = server.table_size("security_associations");
        ensure!(
            associations == Some(4 * u64::from(options.many)),
            "the proxy does not have four SAs for each handset"
        );
        Ok((server.rss_bytes()?, server.peak_rss_bytes()?))
    })?;
    let empty = many.empty_rss_bytes;
    let bytes_a_handset = (resident.saturating_sub(empty) as f64 / f64::from(options.many)).round();
    eprintln!("{}: {bytes_a_handset} bytes each", many.name);
    let mib = |bytes: u64| (bytes >> 20) as f64;
    let memory = [
        ("resident bytes a handset", bytes_a_handset),
        ("MiB resident before they registered", mib(empty)),
        ("MiB resident at the peak of registering", mib(peak)),
        ("MiB resident once transactions had expired", mib(resident)),
    ]
    .map(|(name, value)| Figure::new(format!("{}: {name}", many.name), value));

    let (mut part, ratio) =
        rounds::compare("scale", &options.turns, Kind::NormalCall, &mut [few, many])?;
    part.figures.extend(memory);
    checks.extend([
        Check::at_most(
            "CPU a packet with many handsets, over that with few",
            Some(ratio),
            MAX_RATIO_AT_SCALE,
        ),
        Check::at_most(
            "resident bytes a protected handset",
            Some(bytes_a_handset),
            MAX_BYTES_A_HANDSET,
        ),
    ]);
    part.method += " Every call has the same 13 packets, 7 of them ESP.";
    Ok(part)
}

fn contender(
    options: &Options,
    bench: &Bench,
    block: Block,
    handsets: u32,
    ipsec: Option<Suite>,
) -> Result<Contender> {
    let sort = ipsec.map_or("clear", |_| "protected");
    let entry = Entry {
        name: format!("{} {sort} handsets", number(handsets.into())),
        programs: bench.programs,
        proxy: Proxy::Mayday,
        setup: ipsec.map_or(Variant::AsGiven, Variant::Ipsec).into(),
        handsets,
        block,
        cpus: vec![bench.cpu],
    };
    Contender::start(&options.turns, entry)
}
