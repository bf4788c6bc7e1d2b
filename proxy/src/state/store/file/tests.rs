use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::panic::catch_unwind;
use std::{env, process};

use tempfile::TempDir;

use super::*;
use crate::state::Value;

const PART: Part = Part::Handsets(7);

type Contents = BTreeMap<(Part, Vec<u8>), (Vec<u8>, Vec<u8>)>;

fn identity(byte: u8) -> Identity {
    Identity {
        secret: [byte; 32],
        created: byte.into(),
    }
}

fn record(part: Part, number: u32) -> Record {
    Record {
        part,
        name: number.to_be_bytes()[..].into(),
        value: Some(Value {
            body: format!("body {number:0200}").into(),
            keys: vec![number as u8; 32].into(),
        }),
    }
}

fn records(count: u32) -> Vec<Record> {
    (0..count).map(|number| record(PART, number)).collect()
}

fn contents_of(records: Vec<Record>) -> Contents {
    let entry = |record: Record| {
        let value = record.value.unwrap();
        let key = (record.part, record.name.to_vec());
        (key, (value.body, value.keys.to_vec()))
    };
    records.into_iter().map(entry).collect()
}

fn contents(store: &mut FileStore) -> Result<Contents> {
    let mut records = Vec::new();
    for part in [Part::Dialogs, PART, Part::Handsets(255)] {
        let mut cursor = Some(Vec::new());
        while let Some(place) = cursor {
            let page = store.read(part, &place)?;
            records.extend(page.records);
            cursor = page.next;
        }
    }
    Ok(contents_of(records))
}

fn opened(path: &Path) -> FileStore {
    let mut store = FileStore::at(path);
    assert!(store.open(&identity(1), true).unwrap() == identity(1));
    store
}

/// Dropping the store leaves the file as a kill would.
fn filled(count: u32) -> (TempDir, PathBuf, FileStore) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("state.redb");
    let mut store = opened(&path);
    store.claim(0).unwrap();
    store.write(&records(count), true).unwrap();
    (folder, path, store)
}

fn open_error(path: &Path) -> Error {
    FileStore::at(path).open(&identity(1), true).err().unwrap()
}

fn asides(folder: &TempDir) -> Vec<Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    let mut paths: Vec<_> = paths.filter(|it| !it.ends_with("state.redb")).collect();
    paths.sort();
    paths.iter().map(|path| fs::read(path).unwrap()).collect()
}

#[test]
fn what_is_written_is_there_for_the_next_process() {
    let (_folder, path, mut store) = filled(2500);
    let gone = Record {
        value: None,
        ..record(PART, 2499)
    };
    let others = || [record(Part::Dialogs, 1), record(Part::Handsets(255), 1)];
    store.write(&others(), true).unwrap();
    store.write(&[record(PART, 2499), gone], true).unwrap();
    assert_eq!(store.claim(8).unwrap().position.epoch, 9);
    store.write(&[], false).unwrap();
    drop(store);

    fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();
    let mut store = FileStore::at(&path);
    assert!(store.open(&identity(2), false).unwrap() == identity(1));
    let head = store.claim(0).unwrap();
    assert_eq!((head.position.epoch, head.is_whole), (10, false));
    let expected = records(2499).into_iter().chain(others()).collect();
    assert!(contents(&mut store).unwrap() == contents_of(expected));
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn an_empty_write_leaves_the_file_alone_and_no_opening_needs_a_repair() {
    let (_folder, path, mut store) = filled(10);
    let before = fs::read(&path).unwrap();
    store.write(&[], true).unwrap();
    drop(store);
    assert!(fs::read(&path).unwrap() == before);

    drop(opened(&path));
    let mut builder = builder();
    builder.set_repair_callback(|repair| repair.abort());
    builder.open(&path).unwrap();
}

#[test]
fn a_newer_file_is_refused_and_not_changed() {
    let (folder, path, store) = filled(10);
    drop(store);
    let mut newer_redb = fs::read(&path).unwrap();
    (newer_redb[64], newer_redb[192]) = (4, 4);

    let database = Database::open(&path).unwrap();
    let transaction = database.begin_write().unwrap();
    let mut table = transaction.open_table(tables::META).unwrap();
    let version = |out: &mut Vec<u8>| out.extend((VERSION + 1).to_le_bytes());
    assert!(tables::put(&mut table, b"version", &mut Vec::new(), version).is_ok());
    drop(table);
    transaction.commit().unwrap();
    let killed = fs::read(&path).unwrap();
    drop(database);

    for bytes in [fs::read(&path).unwrap(), killed, newer_redb] {
        fs::write(&path, &bytes).unwrap();
        let inspected = FileStore::at(&path).inspect().err().unwrap();
        for error in [open_error(&path), inspected] {
            assert!(matches!(error, Error::Refused(text) if text.contains("newer")));
        }
        assert!(fs::read(&path).unwrap() == bytes && asides(&folder).is_empty());
    }
}

#[test]
fn a_file_in_use_or_a_folder_is_refused() {
    let (folder, path, mut store) = filled(10);
    assert!(matches!(open_error(&path), Error::Refused(text) if text.contains("in use")));
    store.write(&records(1), true).unwrap();
    assert!(matches!(open_error(folder.path()), Error::Refused(_)));
}

#[test]
fn a_file_of_no_use_is_set_aside_as_it_is() {
    let (folder, path, store) = filled(500);
    drop(store);
    let good = fs::read(&path).unwrap();
    let error = FileStore::at(&path).open(&identity(2), true).err();
    assert!(matches!(error, Some(Error::SetAside(_))));

    let mut expected = vec![good.clone()];
    for bytes in [b"junk", &good[..100], &good[..8192], &vec![0; good.len()]] {
        fs::write(&path, bytes).unwrap();
        assert!(FileStore::at(&path).inspect().is_err());
        assert!(matches!(open_error(&path), Error::SetAside(_)));
        assert!(contents(&mut opened(&path)).unwrap().is_empty());
        expected.push(bytes.into());
    }
    let mut found = asides(&folder);
    found.sort();
    expected.sort();
    assert!(found == expected);
}

/// In a process of its own that ends by itself, since the test runner would wait for ever to take
/// back the panic hook in which [`isolated`] leaves a thread.
#[test]
fn damage_anywhere_gives_no_wrong_record_and_no_lasting_failure() {
    const INSIDE: &str = "MAYDAY_TEST_PROCESS";
    if env::var_os(INSIDE).is_some() {
        process::exit(catch_unwind(damage_anywhere).is_err().into());
    }
    let mut again = process::Command::new(env::current_exe().unwrap());
    again.args(["--nocapture", "file::tests::damage_anywhere"]);
    let run = again
        .env(INSIDE, "1")
        .env("RUST_BACKTRACE", "0")
        .output()
        .unwrap();
    let [out, errors] = [&run.stdout, &run.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(run.status.success() && out.contains("1 test"), "{errors}");
}

fn damage_anywhere() {
    let (_folder, path, store) = filled(300);
    drop(store);
    let (good, expected) = (fs::read(&path).unwrap(), contents_of(records(300)));
    let used = |page: &usize| good[page * 4096] != 0;
    let pages: Vec<_> = (0..good.len() / 4096).filter(used).collect();
    let rounds = env::var("MAYDAY_SEEDS").map_or(60, |count| count.parse().unwrap());
    let mut found = 0;
    for seed in 0..rounds {
        let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), good.clone());
        let within = [8, 400, 4080][random.usize(..3)];
        let place = pages[random.usize(..pages.len())] * 4096 + random.usize(..within);
        let length = random.usize(1..16);
        random.fill(&mut bytes[place..place + length]);
        fs::write(&path, bytes).unwrap();
        let mut store = FileStore::at(&path);
        let is_small = random.bool();
        store.small *= u64::from(is_small);
        let outcome = store.open(&identity(1), true).and_then(|_| {
            store.claim(0)?;
            let read = contents(&mut store)?;
            let is_right = read.iter().all(|(key, value)| expected[key] == *value);
            assert!(is_right && (!is_small || read == expected), "seed {seed}");
            store.write(&records(20), true)?;
            store.write(&records(20), true)
        });
        match outcome {
            Ok(()) => {}
            Err(Error::SetAside(text)) => {
                fs::remove_file(text.rsplit(' ').next().unwrap()).unwrap();
                found += 1;
            }
            Err(error) => panic!("seed {seed}: {error}"),
        }
    }
    assert!(found > rounds / 4, "{found}");
}

#[test]
fn an_empty_or_unfinished_file_is_new() {
    let (folder, path, store) = filled(0);
    drop(store);
    let file = File::options().write(true).open(&path).unwrap();
    file.write_all_at(b"mayday: unfinished\n", 0).unwrap();
    for size in [9000, 0] {
        file.set_len(size).unwrap();
        assert!(FileStore::at(&path).inspect().unwrap().is_none());
        assert_eq!(opened(&path).claim(0).unwrap().position.epoch, 1);
    }
    assert!(asides(&folder).is_empty());
}

#[test]
fn a_missing_folder_is_waited_for() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("later/state.redb");
    let mut store = FileStore::at(&path);
    let error = store.open(&identity(1), true).err();
    assert!(matches!(error, Some(Error::Unavailable(_))));
    fs::create_dir(path.parent().unwrap()).unwrap();
    store.open(&identity(1), true).unwrap();
    store.write(&records(1), true).unwrap();
}

#[test]
fn a_file_that_is_deleted_or_overwritten_is_noticed_and_not_written() {
    let (_folder, path, mut store) = filled(3);
    let backup = fs::read(&path).unwrap();
    store.write(&records(100), true).unwrap();
    fs::write(&path, &backup).unwrap();
    assert!(matches!(store.write(&[], true), Err(Error::Behind)));
    assert!(fs::read(&path).unwrap() == backup);
    store.open(&identity(1), true).unwrap();
    assert_eq!(contents(&mut store).unwrap().len(), 3);

    fs::remove_file(&path).unwrap();
    assert!(matches!(store.write(&[], true), Err(Error::Behind)));
    store.open(&identity(1), true).unwrap();
    assert!(contents(&mut store).unwrap().is_empty());
}

#[test]
fn it_is_inspected_beside_a_writer_and_after_a_kill() {
    let (_folder, path, mut store) = filled(10);
    let mut beside = FileStore::at(&path);
    assert_eq!(beside.inspect().unwrap().unwrap().epoch, 1);
    store.write(&records(2000), true).unwrap();
    assert_eq!(contents(&mut beside).unwrap().len(), 2000);
    // A reader does not keep a proxy from starting.
    drop(store);
    opened(&path).claim(0).unwrap();
    drop(beside);

    let before = fs::read(&path).unwrap();
    let mut after = FileStore::at(&path);
    assert_eq!(after.inspect().unwrap().unwrap().epoch, 2);
    assert_eq!(contents(&mut after).unwrap().len(), 2000);
    assert!(fs::read(&path).unwrap() == before);
    opened(&path).claim(0).unwrap();
    assert!(matches!(contents(&mut after), Err(Error::Unavailable(_))));
}
