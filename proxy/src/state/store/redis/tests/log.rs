//! Claims, writes and the log, on one server.

use super::*;

#[test]
fn a_follower_gets_each_write_and_a_later_claim_fences() {
    let server = Server::start("", "");
    let (mut first, mut second) = (Node::of(&server).claimed(), Node::of(&server).opened());
    let start = second.head();
    assert!(!start.is_whole);
    let reserved = second.call(|store| store.reserve(0)).unwrap();
    assert!(reserved > start.position.epoch);

    let batch =
        [("a", Some("1")), ("b", Some("")), ("a", None)].map(|(name, body)| record(name, body));
    first.call(|store| store.write(&batch, false)).unwrap();
    first.put("c", "3").unwrap();
    assert_eq!(second.contents(), "b= c=3");
    let (records, end) = second
        .call(|store| store.changes(start.position))
        .unwrap()
        .unwrap();
    let seen = records
        .iter()
        .map(|it| (it.name[0], it.value.as_ref().map(|value| &value.keys[..])));
    let keys = Some(SA_KEYS);
    assert_eq!(
        Vec::from_iter(seen),
        [(b'a', keys), (b'b', keys), (b'a', None), (b'c', keys)]
    );

    // A sign of life is no entry.
    until("a sign of life", || {
        first.call(|store| store.write(&[], true)).unwrap();
        second.head().is_held.then_some(())
    });
    let (records, same) = second.call(|store| store.changes(end)).unwrap().unwrap();
    assert!(records.is_empty() && same == end && second.head().is_whole);

    let claim = second.call(|store| store.claim(0)).unwrap();
    assert!(claim.position.epoch > reserved && claim.is_whole);
    assert!(matches!(first.put("d", "4"), Err(Error::Fenced)));
    assert!(matches!(
        first.call(|store| store.write(&[], true)),
        Err(Error::Fenced)
    ));
    assert_eq!(second.contents(), "b= c=3");
    assert_eq!(
        first.call(|store| store.changes(end)).unwrap().unwrap().1,
        claim.position
    );

    server.order("SET mayday:{n}:lease 1");
    first.call(|store| store.release()).unwrap();
    assert!(first.head().is_held);
    second.call(|store| store.release()).unwrap();
    assert!(!first.head().is_held);
}

#[test]
fn a_batch_that_comes_again_changes_nothing() {
    let server = Server::start("", "");
    let mut node = Node::of(&server).claimed();
    let before = node.store.claim;
    node.put("a", "1").unwrap();
    let position = node.head().position;
    // As if the answer was lost.
    node.store.claim = before;
    node.put("a", "1").unwrap();
    assert_eq!(node.head().position, position);

    // The keeper does not repeat an empty batch whose answer was lost.
    let unanswered = node.store.claim;
    node.call(|store| store.write(&[], false)).unwrap();
    assert!(!node.head().is_whole);
    node.store.claim = unanswered;
    node.put("a", "2").unwrap();
    let current = std::mem::replace(&mut node.store.claim, before);
    assert!(node.put("a", "1").is_err());
    node.store.claim = current;
    node.put("b", "3").unwrap();
    assert_eq!(node.contents(), "a=2 b=3");
}

#[test]
fn a_stalled_or_full_server_takes_the_batch_later() {
    let server = Server::start("", "");
    let mut node = Node::of(&server).claimed();
    let batch = [record("a", None), record("b", Some("2"))];
    node.put("a", "1").unwrap();
    server.order("CONFIG SET maxmemory 1");
    until("OOM", || {
        let problem = node.store.write(&batch, true).unwrap_err().to_string();
        problem.contains("OOM").then_some(())
    });
    assert_eq!(node.contents(), "a=1");
    node.call(|store| store.claim(0)).unwrap();
    server.order("CONFIG SET maxmemory 0");

    server.signal("STOP");
    let problem = node.store.write(&batch, true).unwrap_err().to_string();
    assert!(problem.ends_with("no answer in time"), "{problem}");
    server.signal("CONT");
    server.order("SCRIPT FLUSH");
    node.call(|store| store.write(&batch, true)).unwrap();
    assert_eq!(node.contents(), "b=2");
    assert_eq!(node.head().position.serial, 1);
}

#[test]
fn what_redis_loses_is_noticed_and_epochs_still_rise() {
    let mut server = Server::start("", "");
    let (mut node, mut follower) = (Node::of(&server).claimed(), Node::of(&server).opened());
    let mut last = follower.call(|store| store.reserve(40)).unwrap();
    assert!(last > 40);
    for loss in ["restart", "DEL mayday:{n}:meta", "DEL mayday:{n}:257"] {
        node.put("a", "1").unwrap();
        let position = follower.head().position;
        match loss {
            "restart" => server.restart(),
            _ => server.order(loss),
        }
        assert!(matches!(node.put("b", "2"), Err(Error::Behind)), "{loss}");
        node = node.opened();
        assert!(!follower.head().is_whole);
        let head = node.call(|store| store.claim(0)).unwrap();
        assert!(head.position.epoch > last && !head.is_whole);
        last = head.position.epoch;
        assert_eq!(node.contents(), "");
        let changes = follower.call(|store| store.changes(position)).unwrap();
        assert_eq!(changes.is_some(), loss.ends_with("257"));
    }
}

#[test]
fn the_log_is_bounded_in_bytes_and_a_gap_is_seen() {
    let server = Server::start("", "");
    let mut node = Node::of(&server).claimed();
    node.store.log_bytes = 50_000;
    let mut positions = Vec::new();
    for _ in 0..10 {
        positions.push(node.head().position);
        node.put("a", &"x".repeat(10_000)).unwrap();
    }
    assert_eq!(server.ask::<u32>("XLEN mayday:{n}:log"), 4);
    let mut count = |from| {
        node.call(|store| store.changes(from))
            .unwrap()
            .map(|it| it.0.len())
    };
    assert_eq!([count(positions[5]), count(positions[6])], [None, Some(4)]);
    server.order("DEL mayday:{n}:log");
    assert_eq!(count(positions[9]), None);
}

#[test]
fn a_large_part_comes_in_pages_also_across_connections() {
    let server = Server::start("", "");
    let mut node = Node::of(&server).claimed();
    let batch = Vec::from_iter((0..2500).map(|number| record(&number.to_string(), Some("x"))));
    node.call(|store| store.write(&batch, true)).unwrap();
    assert_eq!(node.values().len(), 2500);
    let first = node.call(|store| store.read(PART, &[])).unwrap();
    server.order("CLIENT KILL TYPE normal");
    let again = node
        .call(|store| store.read(PART, first.next.as_ref().unwrap()))
        .unwrap();
    assert!(
        again
            .records
            .iter()
            .any(|it| it.name == first.records[0].name)
    );
}

#[test]
fn a_newer_version_is_refused_and_left() {
    let server = Server::start("", "");
    let mut node = Node::of(&server).claimed();
    server.order("HSET mayday:{n}:meta version 2");
    let before: Vec<u8> = server.ask("DUMP mayday:{n}:meta");
    let own = node.identity();
    let Err(Error::Refused(problem)) = node.call(|store| store.open(&own, false)) else {
        panic!("not refused");
    };
    assert!(problem.contains("has format version 2"), "{problem}");
    assert!(matches!(node.put("a", "1"), Err(Error::Refused(_))));
    assert_eq!(server.ask::<Vec<u8>>("DUMP mayday:{n}:meta"), before);
}
