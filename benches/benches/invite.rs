//! An INVITE of 1.1 kB through each stage of forwarding, and through all of them.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use mayday_benches::{EMERGENCY, NORMAL, invite, registered_handset};
use mayday_sip::{Frame, Framer, HeaderName, Message};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn stages(criterion: &mut Criterion) {
    let stages = registered_handset();
    let mut out = Vec::with_capacity(4096);
    for (kind, number) in [("normal", NORMAL), ("emergency", EMERGENCY)] {
        let bytes = &invite(number)[..];
        let message = Message::parse(bytes).unwrap();
        let emergency = number == EMERGENCY;
        assert!((1050..1200).contains(&bytes.len()));
        assert_eq!(
            Framer::default().next(bytes),
            Ok(Frame::Message(bytes.len()))
        );
        assert_eq!(stages.classify(&message), Some(emergency));
        out.clear();
        stages.rewrite(&message, &mut out).unwrap();
        assert_eq!(out.starts_with(b"INVITE urn:service:sos "), emergency);
        let identities = Message::parse(&out)
            .unwrap()
            .values(HeaderName::PAssertedIdentity)
            .count();
        assert_eq!(identities, 1 + usize::from(emergency));

        let mut group = criterion.benchmark_group(kind);
        group.bench_function("frame", |bencher| {
            bencher.iter(|| Framer::default().next(black_box(bytes)))
        });
        group.bench_function("parse", |bencher| {
            bencher.iter(|| _ = black_box(&Message::parse(black_box(bytes))));
        });
        group.bench_function("classify", |bencher| {
            bencher.iter(|| stages.classify(black_box(&message)))
        });
        group.bench_function("classify and rewrite", |bencher| {
            bencher.iter(|| {
                out.clear();
                stages.rewrite(black_box(&message), black_box(&mut out))
            });
        });
        group.bench_function("parse, classify and rewrite", |bencher| {
            bencher.iter(|| {
                out.clear();
                let parsed = Message::parse(black_box(bytes));
                stages.rewrite(parsed.as_ref().ok()?, black_box(&mut out))
            });
        });
        group.finish();
    }
}

criterion_group!(benches, stages);
criterion_main!(benches);
