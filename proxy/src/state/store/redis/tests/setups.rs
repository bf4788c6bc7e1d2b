//! Passwords, TLS, Sentinel and Cluster.

use rcgen::generate_simple_self_signed;

use super::*;

#[test]
fn a_user_with_a_password_over_tls() {
    let server = Server::start(
        &format!("user mayday on >p/ss {}", documented_acl()),
        "root",
    );
    let [own, other, client] = [&*server.ip, &*server.ip, "client"]
        .map(|name| generate_simple_self_signed([name.into()]).unwrap())
        .map(|made| (made.cert.pem(), made.signing_key.serialize_pem()));
    let files = [
        ("server.pem", &*own.0),
        ("server.key", &own.1),
        ("other.pem", &other.0),
        ("client.pem", &client.0),
        ("client.key", &client.1),
        ("password", "p/ss\n"),
    ];
    let port = server.port + 1;
    let node = |login: &str, settings: &str| {
        let url = format!("url = 'rediss://{login}@{}:{port}/3'", server.ip);
        let client = "client_certificate = 'client.pem'\nclient_key = 'client.key'";
        Node::with(&format!("{url}\n{client}\n{settings}"), &files)
    };
    let good = node("mayday:p%2Fss", "ca = 'server.pem'");
    let folder = good.folder.path().display();
    server.order(&format!(
        "CONFIG SET tls-cert-file {folder}/server.pem tls-key-file {folder}/server.key \
         tls-ca-cert-file {folder}/client.pem tls-port {port}"
    ));

    let mut good = good.claimed();
    good.put("a", "1").unwrap();
    server.await_saying("INFO keyspace", "db3:");
    let mut filed = node("mayday", "ca = 'server.pem'\npassword_file = 'password'").opened();
    assert_eq!(filed.contents(), "a=1");
    let start = Position::default();
    assert!(filed.call(|store| store.changes(start)).unwrap().is_some());
    good.call(|store| store.release()).unwrap();
    assert!(server.ask::<Vec<redis::Value>>("ACL LOG").is_empty());

    let problem = node("mayday:hunter2", "ca = 'server.pem'").await_refusal(false, "WRONGPASS");
    assert!(!problem.contains("hunter2"));
    node("mayday:p%2Fss", "ca = 'other.pem'").await_refusal(false, "certificate");
    Node::of(&server).await_refusal(false, "NOAUTH");
}

fn documented_acl() -> &'static str {
    let manual = include_str!("../../../../../../docs/standby.md");
    let (_, rules) = manual.split_once("user mayday on >PASSWORD ").unwrap();
    rules.lines().next().unwrap()
}

#[test]
fn sentinel_leads_to_a_replica_that_lags() {
    let master = Server::start("", "data");
    let replica = Server::start(&format!("replicaof {} {}", master.ip, master.port), "data");
    replica.await_saying("INFO replication", "master_link_status:up");
    let watch = format!(
        "sentinel monitor m {} {} 1\nsentinel auth-pass m data\nsentinel announce-ip $IP",
        master.ip, master.port
    );
    let (sentinel, mut dead) = (Server::start(&watch, "watch"), Server::start("", ""));
    dead.kill();
    until("Sentinel to know the replica", || {
        let known: Vec<redis::Value> = sentinel.ask("SENTINEL REPLICAS m");
        (!known.is_empty()).then_some(())
    });
    let settings = format!(
        "url = ['{}', '{}']\nsentinel_master = 'm'\npassword_file = 'd'\nsentinel_password_file = 's'\nkey_file = 'shared.key'",
        dead.url(),
        sentinel.url()
    );
    let node = || Node::with(&settings, &[("d", "data"), ("s", "watch")]);
    let (mut node, mut follower) = (node().claimed(), node().opened());
    node.put("a", "1").unwrap();
    until("the replica", || {
        replica.ask::<bool>("EXISTS mayday:{n}:257").then_some(())
    });
    let direct = |server: &Server, password| {
        Node::with(
            &format!("url = '{}'\npassword_file = 'p'", server.url()),
            &[("p", password)],
        )
    };
    direct(&replica, "data").await_refusal(false, "it is a replica");
    direct(&sentinel, "watch").await_refusal(false, "needs `sentinel_master`");

    replica.order("CONFIG SET masterauth wrong");
    master.order("CLIENT KILL TYPE replica");
    node.put("b", "2").unwrap();
    let lost = follower.head().position;
    until("a failover", || {
        sentinel.try_ask::<()>(("SENTINEL", "FAILOVER", "m")).ok()
    });
    replica.await_saying("INFO replication", "role:master");
    // The old master is well, and takes what comes until we hear from Sentinel.
    let error = until("the new master", || node.put("b", "2").err());
    assert!(matches!(error, Error::Behind));
    node = node.claimed();
    assert_eq!(node.contents(), "a=1");
    node.put("c", "3").unwrap();
    assert!(node.head().position.epoch > lost.epoch);
    until("a gap", || {
        follower
            .call(|store| store.changes(lost))
            .unwrap()
            .is_none()
            .then_some(())
    });
    assert_eq!(follower.contents(), "a=1 c=3");
}

#[test]
fn a_cluster_leads_to_the_slot_wherever_it_is() {
    let mut servers = [(); 3]
        .map(|()| Server::start("cluster-enabled yes\ncluster-require-full-coverage no", ""));
    let slot: u16 = servers[0].ask("CLUSTER KEYSLOT n");
    let ranges = [(0, slot - 1), (slot + 1, 16383), (slot, slot)];
    for (epoch, (server, (first, last))) in (1..).zip(servers.iter().zip(ranges)) {
        server.order(&format!("CLUSTER SET-CONFIG-EPOCH {epoch}"));
        server.order(&format!("CLUSTER ADDSLOTSRANGE {first} {last}"));
    }
    for (from, to) in [(0, 1), (0, 2), (1, 2)] {
        servers[from].order(&format!(
            "CLUSTER MEET {} {}",
            servers[to].ip, servers[to].port
        ));
    }
    for server in &servers {
        server.await_saying("CLUSTER INFO", "cluster_slots_ok:16384");
        server.await_saying("CLUSTER INFO", "cluster_state:ok");
    }
    let [seed, target, source] = &servers;
    let mut node = Node::with(
        &format!("url = ['{}', '{}']", seed.url(), target.url()),
        &[],
    )
    .claimed();
    node.put("a", "1").unwrap();

    let [from, to] = [source, target].map(|server| server.ask::<String>("CLUSTER MYID"));
    target.order(&format!("CLUSTER SETSLOT {slot} IMPORTING {from}"));
    source.order(&format!("CLUSTER SETSLOT {slot} MIGRATING {to}"));
    for key in source.ask::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 10")) {
        source.order(&format!(
            "MIGRATE {} {} {key} 0 60000",
            target.ip, target.port
        ));
        let outcome = node.store.write(&[record("b", Some("2"))], true);
        assert!(matches!(outcome, Err(Error::Unavailable(_))), "{outcome:?}");
    }
    for server in [target, seed] {
        server.order(&format!("CLUSTER SETSLOT {slot} NODE {to}"));
    }
    node.put("b", "2").unwrap();
    assert_eq!(target.ask::<u32>("HLEN mayday:{n}:257"), 2);

    servers[0].kill();
    servers[1].order("CLIENT KILL TYPE normal");
    assert_eq!(node.contents(), "a=1 b=2");
}

#[test]
fn several_servers_must_be_a_cluster_and_a_name_will_do() {
    let server = Server::start("", "");
    // No IP address to us, so it goes to the resolver, which reads it as one.
    let number = u32::from(server.ip.parse::<std::net::Ipv4Addr>().unwrap());
    let url = format!("'redis://{number}:{}'", server.port);
    Node::with(&format!("url = {url}"), &[])
        .claimed()
        .put("a", "1")
        .unwrap();
    Node::with(&format!("url = [{url}, '{}']", server.url()), &[])
        .await_refusal(false, "in no cluster");
}
