//! What is encrypted, and who can open it.

use std::os::unix::fs::PermissionsExt;

use memchr::memmem;

use super::*;

/// Every key, uncompressed.
fn dump(server: &Server) -> Vec<u8> {
    server.order("CONFIG SET rdbcompression no");
    let keys: Vec<String> = server.ask("KEYS *");
    let keys = keys.iter().filter(|key| !key.ends_with("lease"));
    (keys.flat_map(|key| server.ask::<Vec<u8>>(&format!("DUMP {key}")))).collect()
}

#[test]
fn with_a_key_file_redis_has_neither_keys_nor_secret() {
    let server = Server::start("", "");
    let mut node = Node::of(&server).claimed();
    node.put("a", "the body").unwrap();
    let all = dump(&server);
    assert_eq!(memmem::find_iter(&all, "the body").count(), 2);
    for secret in [SA_KEYS, &node.identity().secret, &[0x5a; 32]] {
        assert!(memmem::find(&all, &secret[..8]).is_none());
    }
    assert!(!node.folder.path().join("state.key").exists());

    let url = format!("url = '{}'", server.url());
    let with_key = |key| Node::with(&format!("{url}\nkey_file = 'k'"), &[("k", key)]);
    let other_key = "11".repeat(32);
    for mut stranger in [with_key(&other_key), Node::with(&url, &[])] {
        stranger.await_refusal(false, "another key");
        assert!(matches!(
            stranger.call(|store| store.claim(0)),
            Err(Error::Behind)
        ));
    }
    assert_eq!(dump(&server), all);

    let mut twin = with_key("WlpaWlpaWlpaWlpaWlpaWlpaWlpaWlpaWlpaWlpaWlo=\n").opened();
    assert_eq!(&twin.values()["a"].keys[..], SA_KEYS);

    // Keys open only in their own record, and only beside their own body.
    let stored: Vec<u8> = server.ask("HGET mayday:{n}:257 a");
    let mut changed = stored.clone();
    changed[4] ^= 1;
    for (name, value) in [("b", &stored[..]), ("a", &changed), ("c", b"\xff\xff")] {
        (server.try_ask::<()>(("HSET", "mayday:{n}:257", name, value))).unwrap();
    }
    assert_eq!(twin.contents(), "a=uhe body b=the body c=");
    assert!(twin.values().values().all(|value| value.keys.is_empty()));
}

#[test]
fn without_a_key_file_another_machine_gets_all_but_the_keys() {
    let server = Server::start("", "");
    let url = format!("url = '{}'", server.url());
    let mut node = Node::with(&url, &[]).claimed();
    node.put("a", "1").unwrap();
    assert!(memmem::find(&dump(&server), &SA_KEYS[..8]).is_none());
    let file = node.folder.path().join("state.key");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let mut other = Node::with(&url, &[]);
    other.await_refusal(true, "restart the node");
    let own = other.identity();
    assert!(other.call(|store| store.open(&own, false)).unwrap() == node.identity());
    assert_eq!(other.contents(), "a=1");
    assert!(other.values()["a"].keys.is_empty());

    // Its own key can become the shared one, and then the secret leaves Redis.
    let key = fs::read_to_string(file).unwrap();
    let mut heir = Node::with(&format!("{url}\nkey_file = 'k'"), &[("k", &key)]).opened();
    assert_eq!(&heir.values()["a"].keys[..], SA_KEYS);
    assert!(!server.ask::<bool>("HEXISTS mayday:{n}:meta secret"));
}

#[test]
fn with_no_key_at_all_no_keys_are_stored() {
    let server = Server::start("", "");
    let url = format!("url = '{}'", server.url());
    let mut node = Node::with(&url, &[("state.key", "damaged")]).claimed();
    node.put("a", "1").unwrap();
    assert_eq!(
        server.ask::<Vec<u8>>("HGET mayday:{n}:257 a"),
        b"\x01\0\0\x001"
    );
    assert_eq!(
        fs::read(node.folder.path().join("state.key")).unwrap(),
        b"damaged"
    );
}

#[test]
fn inspection_needs_no_key_and_makes_nothing() {
    let server = Server::start("", "");
    let mut reader = Node::with(&format!("url = '{}'", server.url()), &[]);
    assert!(reader.call(|store| store.inspect()).unwrap().is_none());
    assert!(dump(&server).is_empty());
    Node::of(&server).claimed().put("a", "1").unwrap();
    let summary = reader.call(|store| store.inspect()).unwrap().unwrap();
    assert!(summary.is_whole && summary.created == OWN.created && summary.epoch > 0);
    assert_eq!(reader.contents(), "a=1");
    assert!(!reader.folder.path().join("state.key").exists());
}
