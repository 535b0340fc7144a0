//! The cluster bus and `nodes.conf`.

use std::ops::Range;

use redoubt_cluster::wire::{self, Body, Frame, Signal};
use redoubt_cluster::{
    Action, Address, Cluster, Epoch, Millis, NodeId, Restored, Settings, SlotSet,
};

const START: Millis = 1_700_000_000_000;
/// The header's slots. An input gives only their ends, or nearly every mutation would land there.
const BITMAP: Range<usize> = 80..2128;
const KEPT_BITMAP_BYTES: usize = 8;
const SEPARATOR: &[u8] = b"RCmb";

/// Two shards and a replica, as the node named by `myself` knows them.
fn conf(myself: char) -> String {
    let line = |name: char, rest: &str| {
        let flag = if name == myself { "myself," } else { "" };
        format!("{} 10.0.0.{}:6379@16379 {flag}{rest}\n", name.to_string().repeat(40), name as u8)
    };
    let replica = format!("slave {} 0 0 1 connected", "a".repeat(40));
    line('a', "master - 0 0 1 connected 0-31")
        + &line('b', "master - 0 0 2 connected 32-63")
        + &line('c', &replica)
        + "vars currentEpoch 2 lastVoteEpoch 0\n"
}

fn load(conf: &[u8]) -> Option<Cluster> {
    let settings = Settings::new(Address { host: String::new(), port: 6379, bus_port: 16379 });
    let mut cluster = Cluster::load(conf, settings, [0; 32], START).ok()?;
    cluster.restored(Restored::Log);
    Some(cluster)
}

/// Carries out nothing but the dials, checks that a restart would accept each save, and returns what was sent.
fn drain(cluster: &mut Cluster) -> Vec<Vec<u8>> {
    let mut sent = Vec::new();
    while let Some(action) = cluster.poll() {
        match action {
            Action::Save(conf) => assert!(load(conf.as_bytes()).is_some(), "{conf}"),
            Action::Connect { link, host, .. } => cluster.connected(link, &host, "10.0.0.1"),
            Action::Send { bytes, .. } => sent.push(bytes),
            _ => {}
        }
    }
    sent
}

fn shorten(mut frame: Vec<u8>) -> Vec<u8> {
    frame.drain(BITMAP.start + KEPT_BITMAP_BYTES..BITMAP.end);
    frame
}

fn lengthen(short: &[u8]) -> Vec<u8> {
    let (head, tail) = short.split_at(short.len().min(BITMAP.start + KEPT_BITMAP_BYTES));
    let gap = if tail.is_empty() { 0 } else { BITMAP.len() - KEPT_BITMAP_BYTES };
    let mut frame = [head, &vec![0; gap], tail].concat();
    let len = (frame.len() as u32).to_be_bytes();
    frame.iter_mut().skip(SEPARATOR.len()).zip(len).for_each(|(byte, new)| *byte = new);
    frame
}

/// No run of messages makes a primary or a replica panic, send nonsense, or save what it cannot load.
pub fn bus(input: &[u8]) {
    _ = wire::frame_len(input).map(|_| wire::decode(input));
    let mut starts: Vec<_> =
        (0..input.len()).filter(|&at| input[at..].starts_with(SEPARATOR)).collect();
    starts.push(input.len());
    for myself in ['a', 'c'] {
        let mut cluster = load(conf(myself).as_bytes()).expect("a sound file");
        drain(&mut cluster);
        let links = [(); 2].map(|()| cluster.accepted("10.0.0.98", "10.0.0.1"));
        for (round, bounds) in (1..).zip(starts.windows(2)) {
            let frame = lengthen(&input[bounds[0]..bounds[1]]);
            cluster.tick(START + 700 * round);
            cluster.receive(links[frame.len() / 8 % 2], &frame);
            drain(&mut cluster).iter().for_each(|sent| assert!(wire::decode(sent).is_ok()));
        }
    }
}

pub fn bus_seeds() -> Vec<Vec<u8>> {
    let id = |name: u8| NodeId::parse(&[name; 40]).expect("forty letters");
    let mut seeds = Vec::new();
    for sender in ['a', 'b', 'c'] {
        let ping = drain(&mut load(conf(sender).as_bytes()).expect("a sound file")).remove(0);
        let Ok(Frame::Message(mut message)) = wire::decode(&ping) else {
            panic!("a ping comes first")
        };
        let Body::Ping(gossip) = message.body.clone() else { panic!("a ping comes first") };
        let signals = [
            Signal::Secure { last: true },
            Signal::Ready(Epoch(3)),
            Signal::Grant,
            Signal::Abort("why".into()),
        ];
        let bodies = [
            Body::Meet(gossip),
            Body::Fail(id(b'a')),
            Body::Publish { channel: b"news".into(), payload: vec![1], sharded: false },
            Body::VoteRequest,
            Body::Vote,
            Body::PauseRequest,
            Body::HandOver,
            Body::Update { node: id(b'b'), epoch: Epoch(9), slots: SlotSet::range(0, 40) },
            Body::Migration(id(b'1'), Signal::Offer(SlotSet::range(32, 33))),
        ];
        for body in
            bodies.into_iter().chain(signals.map(|signal| Body::Migration(id(b'1'), signal)))
        {
            message.body = body;
            let second = shorten(wire::encode(&Frame::Message(message.clone())));
            seeds.extend([[shorten(ping.clone()), second.clone()].concat(), second]);
        }
    }
    seeds
}

/// A file that loads gives a node that runs, and whose own file loads.
pub fn nodes_conf(input: &[u8]) {
    if let Some(mut cluster) = load(input) {
        drain(&mut cluster);
        cluster.tick(START + 1000);
        drain(&mut cluster);
    }
}

pub fn nodes_conf_seeds() -> Vec<Vec<u8>> {
    let (b, d) = ("b".repeat(40), "d".repeat(40));
    let vars =
        format!(" forgotten {d}:1 straySlots 40-50 exportedSlots 40 grantedSlots {d}:{b}:3-5\n");
    let rich = conf('a').trim_end().replace("0-31", &format!("0-31 [7->-{b}] [33-<-{b}]")) + &vars;
    vec![
        conf('c').into(),
        rich.replace("@16379", &format!("@16379,one.example,tls-port=0,shard-id={d}")).into(),
    ]
}
