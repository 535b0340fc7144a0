use redoubt_cluster::{
    Action, Address, Cluster, DamagedConf, Epoch, Health, Settings, SlotSet, without_addresses,
};

/// In the form that Redis 8.2 writes, with `<a>` for a name of forty a's.
const CONF: &str = "\
<a> 127.0.0.1:8001@18001,one.example,tls-port=0,nodename=one,shard-id=<1> myself,master - 0 0 3 connected 0-99 101 [5->-<b>] [200-<-<b>]
<b> ::1:8002@18002,,tls-port=0,shard-id=<2> master,fail - 0 1797770618343 4 disconnected 100 102-16383
<c> :0@0,,tls-port=0,shard-id=<2> slave,noaddr,nofailover <b> 0 0 4 disconnected
vars currentEpoch 7 lastVoteEpoch 6
";

fn expand(conf: &str) -> String {
    "abc12"
        .chars()
        .fold(conf.to_owned(), |conf, c| conf.replace(&format!("<{c}>"), &c.to_string().repeat(40)))
}

fn load(conf: &[u8]) -> Result<Cluster, DamagedConf> {
    let settings = Settings::new(Address { host: String::new(), port: 8001, bus_port: 18001 });
    Cluster::load(conf, settings, [0; 32], 1_800_000_000_000)
}

fn saved(cluster: &mut Cluster) -> String {
    match cluster.poll() {
        Some(Action::Save(conf)) => conf,
        other => panic!("expected a save before anything else, not {other:?}"),
    }
}

#[test]
fn a_file_from_redis_is_read_whole_and_written_back() {
    let mut cluster = load(expand(CONF).as_bytes()).unwrap();
    assert_eq!(cluster.myself().slots, SlotSet::from_ranges([(0, 99), (101, 101)]));
    assert_eq!((cluster.myself().epoch, cluster.current_epoch()), (Epoch(3), Epoch(7)));
    assert_eq!((cluster.migrating().len(), cluster.importing().len()), (1, 1));
    let other = cluster.owner(100).unwrap();
    assert_eq!(other.address, Address { host: "::1".into(), port: 8002, bus_port: 18002 });
    assert!(other.has_failed() && cluster.replicas_of(other.id).all(|replica| replica.no_failover));

    let conf = saved(&mut cluster);
    assert!(conf.ends_with("vars currentEpoch 7 lastVoteEpoch 6\n"));
    assert_eq!(saved(&mut load(conf.as_bytes()).unwrap()), conf);
    assert_ne!(cluster.health(), Health::Ok);
}

#[test]
fn a_file_without_addresses_keeps_the_rest_and_leads_nowhere() {
    let conf = expand(&CONF.replace("@18002,", "@18002,two.example"));
    let mut cluster = load(without_addresses(&conf).as_bytes()).unwrap();
    assert!(cluster.nodes().all(|node| node.address.host.is_empty() && node.hostname.is_empty()));
    let facts = |cluster: &Cluster| {
        Vec::from_iter(
            cluster.nodes().map(|it| (it.id, it.shard, it.role, it.epoch, it.slots.clone())),
        )
    };
    assert_eq!(facts(&cluster), facts(&load(conf.as_bytes()).unwrap()));
    cluster.tick(1_800_000_060_000);
    assert!(!std::iter::from_fn(|| cluster.poll()).any(|it| matches!(it, Action::Connect { .. })));
}

/// The fixture is as a server of that version wrote it. It must never be changed.
#[test]
fn a_file_from_version_0_1_is_read_whole() {
    let mut cluster = load(include_bytes!("fixtures/nodes-0.1.conf")).unwrap();
    let me = cluster.myself();
    assert_eq!(me.id.to_string(), "0168ca364cff343fe89c7508e7aa8a994e1e285c");
    assert_eq!(me.shard.to_string(), "a678461e121c94a75ae4502b5846571085c290fd");
    assert_eq!((me.slots.to_string().as_str(), me.epoch), ("0-99 200-5460", Epoch(1)));
    assert_eq!((cluster.nodes().count(), cluster.current_epoch()), (4, Epoch(5)));
    let ports = cluster
        .replicas_of(me.id)
        .chain(cluster.owner(150))
        .chain(cluster.node(cluster.migrating()[&7]));
    assert_eq!(ports.map(|node| node.address.port).collect::<Vec<_>>(), [8004, 8002, 8003]);
    assert!(saved(&mut cluster).contains("forgotten 171f49bf67a62b8b08cf3d1b853651fa6561cbb8:1"));
}

#[test]
fn a_file_saved_by_an_editor_reads_the_same() {
    let edited = format!("\u{feff}{}\r\n", expand(CONF).replace('\n', "\r\n"));
    assert_eq!(
        saved(&mut load(edited.as_bytes()).unwrap()),
        saved(&mut load(expand(CONF).as_bytes()).unwrap())
    );
}

#[test]
fn what_redoubt_adds_is_kept() {
    let vars = "lastVoteEpoch 6 forgotten <1>:1,<2>:2 straySlots 7,300-400 exportedSlots 300 grantedSlots <2>:<b>:7\n";
    let conf = expand(&CONF.replace("lastVoteEpoch 6\n", vars));
    let mut cluster = load(conf.as_bytes()).unwrap();
    assert!(saved(&mut cluster).ends_with(&expand(vars)));
    assert_eq!(cluster.frozen_slots(), Some(&SlotSet::range(7, 7)));
}

#[test]
fn damage_is_refused_with_its_line() {
    for (from, to, message) in [
        ("102-16383", "102-16384", "line 2: invalid slot \"102-16384\""),
        ("100 102", "99 102", "line 2: slot 99 has two owners"),
        ("@18002", "@x", "line 2: invalid address \"::1:8002@x,,tls-port=0,shard-id=<2>\""),
        ("myself,", "", "line 4: no node has the flag myself"),
        ("master,fail", "myself,master", "line 2: node <b> or the flag myself is repeated"),
        ("nofailover", "\0\0", "line 3: invalid flag \"\\0\\0\""),
        ("Epoch 7", "Epoch -7", "line 4: invalid currentEpoch \"-7\""),
    ] {
        let damage = load(expand(&CONF.replace(from, to)).as_bytes()).err().expect(message);
        assert_eq!(damage.to_string(), expand(message));
    }
}

#[test]
fn a_file_cut_short_anywhere_is_refused() {
    let conf = expand(CONF);
    for len in 0..conf.trim_end().len() {
        assert!(load(&conf.as_bytes()[..len]).is_err(), "{len} bytes were accepted");
    }
}
