//! The file itself, and `mayday state`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use redb::{Database, TableDefinition};
use serde_json::Value;

use super::*;

fn state(arguments: &[&str], path: &Path) -> Result<String, String> {
    outcome(mayday().arg("state").args(arguments).arg(path))
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

#[test]
fn it_is_private_and_serves_one_proxy() {
    let (_folder, path) = state_file();
    let mut lab = lab_on(&path, "");
    assert_eq!(mode(&path), 0o600);
    lab.proxy.kill();
    fs::set_permissions(&path, Permissions::from_mode(0o666)).unwrap();
    lab.proxy.start_again(&lab.config);
    assert_eq!(mode(&path), 0o600);

    let other = Lab::start().config.clone() + &format!("[state]\npath = {path:?}");
    let mut second = Proxy::spawn(mayday(), &other);
    assert_eq!(second.wait(PATIENCE).code(), Some(1));
    assert_has(&second.log(), &["state.redb is in use"]);
}

#[test]
fn a_newer_one_is_refused_and_left_as_it_is() {
    let (folder, path) = state_file();
    let config = lab_on(&path, "").config.clone();
    let database = Database::open(&path).unwrap();
    let transaction = database.begin_write().unwrap();
    let meta = TableDefinition::<&[u8], &[u8]>::new("meta");
    let version = 1000u32.to_le_bytes();
    let checksum = crc32fast::hash(&[b"version", &version[..]].concat());
    let value = [version, checksum.to_le_bytes()].concat();
    (transaction.open_table(meta).unwrap())
        .insert(&b"version"[..], &value[..])
        .unwrap();
    transaction.commit().unwrap();
    // As a kill would leave it. The lock may linger in a child of another test, so it is a new file.
    let bytes = fs::read(&path).unwrap();
    fs::remove_file(&path).unwrap();
    fs::write(&path, &bytes).unwrap();

    let mut process = Proxy::spawn(mayday(), &config);
    assert_eq!(process.wait(PATIENCE).code(), Some(1));
    for text in [process.log(), state(&[], &path).unwrap_err()] {
        assert_has(&text, &["state.redb", "newer Mayday", "version is 1000"]);
    }
    assert!(fs::read(&path).unwrap() == bytes);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn a_damaged_one_is_set_aside_and_the_proxy_serves() {
    let (folder, path) = state_file();
    let mut lab = lab_on(&path, "");
    let handset = lab.registered();
    assert_eq!(lab.metric("state_set_aside_total"), 0.0);
    let damages: [fn(&mut Vec<u8>); 3] = [
        |bytes| bytes.truncate(5000),
        |bytes| bytes.fill(0xa5),
        |bytes| {
            let texts = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(b"sip:user"));
            for at in texts.collect::<Vec<_>>() {
                bytes[at + 4] = b'U';
            }
        },
    ];
    let mut damaged = Vec::new();
    for damage in damages {
        await_durable(&lab);
        lab.proxy.kill();
        let mut bytes = fs::read(&path).unwrap();
        damage(&mut bytes);
        fs::write(&path, &bytes).unwrap();
        damaged.push(bytes);
        assert_has(&state(&[], &path).unwrap_err(), &["is damaged"]);

        lab.proxy.start_again(&lab.config);
        lab.await_metric("state_set_aside_total", 1);
        assert_has(&lab.proxy.process.log(), &["damaged", "state.redb.aside-"]);
        lab.assert_unregistered(&handset);
        connect(&handset, &lab.ecscf[0], handset.invite("tel:112")).hang_up();
        lab.register(&handset);
    }
    let paths = fs::read_dir(&folder).unwrap().map(|it| it.unwrap().path());
    let mut asides: Vec<_> = paths.filter(|other| *other != path).collect();
    asides.sort();
    assert!(asides.iter().all(|path| mode(path) == 0o600));
    assert!(asides.iter().map(|it| fs::read(it).unwrap()).eq(damaged));
}

#[test]
fn a_deleted_one_is_written_again() {
    let (_folder, path) = state_file();
    let mut lab = lab_on(&path, "");
    let handset = lab.registered();
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    await_durable(&lab);
    fs::remove_file(&path).unwrap();
    lab.await_metric("state_epoch", 2);
    await_durable(&lab);
    lab.proxy.kill();
    lab.proxy.start_again(&lab.config);
    lab.assert_registered(&handset);
    call.callee.exchange(&call.caller, "BYE");
}

#[test]
fn a_full_disk_refuses_no_call_and_is_caught_up_with() {
    isolated(|| {
        let (folder, path) = state_file();
        let mount = ["--no-mtab", "-t", "tmpfs", "-o", "size=16m", "small"];
        outcome(Command::new("mount").args(mount).arg(folder.path())).unwrap();
        let ballast = folder.path().join("ballast");
        let fill = || fs::write(&ballast, vec![1; 17 << 20]).unwrap_err();
        // The first time, there is no room even to make the file.
        fill();
        let (mut lab, mut handsets) = (lab_on(&path, "core.reg_event = false"), Vec::new());
        for (workers, count) in [(3, 15), (1, 100)] {
            // Records this large soon outgrow the room that the file has.
            let more: Vec<_> = (0..100).map(|n| format!("<sip:{n:040}@{HOME}>")).collect();
            for _ in 0..count {
                let handset = lab.handset();
                lab.register_with(&handset, handset.register(), |ok| {
                    ok.with("P-Associated-URI", more.join(","))
                });
                handsets.push(handset);
            }
            lab.await_metric("state_store_up", 0);
            let (handset, start) = (handsets.last().unwrap(), Instant::now());
            let call = connect(handset, &lab.scscf, handset.invite(CALLEE));
            let emergency = connect(handset, &lab.ecscf[0], handset.invite("tel:112"));
            assert!(durable_until(&lab) < start);
            assert_has(&lab.proxy.process.log(), &["No space left"]);

            fs::remove_file(&ballast).unwrap();
            await_durable(&lab);
            assert_eq!(lab.metric("state_store_up"), 1.0);
            assert_eq!(lab.metric("state_set_aside_total"), 0.0);
            lab.proxy.kill();
            lab.proxy.start_again(&with_workers(&lab.config, workers));
            handsets.iter().for_each(|it| lab.assert_registered(it));
            call.hang_up();
            emergency.hang_up();
            fill();
        }
        drop(lab);
        outcome(Command::new("umount").arg("--no-mtab").arg(folder.path())).unwrap();
    });
}

#[test]
fn the_command_reads_it_beside_the_proxy_and_after_a_kill() {
    let (folder, path) = state_file();
    assert_has(&state(&[], &path).unwrap_err(), &["No such file"]);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    let mut lab = lab_on(&path, "core.reg_event = false");
    let [stranger, _, handset] = lab.emergency_callers();
    connect(&handset, &lab.scscf, handset.invite(CALLEE));
    connect(&stranger, &lab.ecscf[0], stranger.invite("tel:112"));
    await_durable(&lab);

    let config = lab.proxy.process.path("mayday.toml");
    let summary = state(&["--config"], &config).unwrap();
    let words = summary.split_whitespace().collect::<Vec<_>>().join(" ");
    let counts = "handsets 2 registrations 2 emergency registrations 1 security associations 0 \
                  subscriptions 0 dialogs 2 emergency dialogs 1 unreadable records 0";
    assert_has(&words, &["version 1 epoch 1 created 20", "bytes", counts]);
    let export = state(&["export", "--config"], &config).unwrap();
    let lines: Vec<Value> = export.lines().map(|line| line.parse().unwrap()).collect();
    let kinds = lines.iter().map(|line| line["kind"].as_str().unwrap());
    assert!(kinds.eq(["state", "dialog", "dialog", "handset", "handset"]));
    assert_has(&export, &[&handset.sip(), &stranger.address.to_string()]);

    lab.proxy.kill();
    let before = fs::read(&path).unwrap();
    assert_eq!(state(&[], &path).unwrap(), summary);
    assert_eq!(state(&["inspect"], &path).unwrap(), summary);
    assert_eq!(state(&["export"], &path).unwrap(), export);
    assert!(fs::read(&path).unwrap() == before);
    lab.proxy.start_again(&lab.config);
}
