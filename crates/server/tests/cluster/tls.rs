use std::io::{BufRead, BufReader, Write};

use crate::harness::*;
use crate::support::authority::Authority;
use crate::support::eventually;

#[test]
fn the_bus_replication_and_migration_use_tls_and_each_client_is_told_its_kind_of_port() {
    let (ours, foreign) = (Authority::new(), Authority::new());
    let arguments = format!(
        "--cluster-enabled yes --tls-cluster yes --tls-replication yes --appendonly yes {ENDLESS}"
    );
    let (mut servers, ports): (Vec<_>, Vec<_>) = (0..3).map(|_| ours.start(&arguments)).unzip();
    let meeting = format!("CLUSTER MEET 127.0.0.1 {}", ports[0].number);
    servers[0].client().run("CLUSTER ADDSLOTSRANGE 0 16383");
    servers[1..].iter().for_each(|server| server.client().run(&meeting));
    settle(&servers);
    servers[2].client().run(&format!("CLUSTER REPLICATE {}", id(&servers[1])));
    await_role(&servers[2], "slave");

    let mut source = servers[0].client();
    source.run("SETRANGE foo 9000000 x");
    source.run("SET c 1");
    source.run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 12000 13000 NODE {}", id(&servers[1])));
    let slot: u16 = source.ask("CLUSTER KEYSLOT c");
    servers[1].client().run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(&servers[0])));
    source.run(&format!("MIGRATE 127.0.0.1 {} c 0 60000", ports[1].number));
    eventually("the keys had moved", || source.ask::<u8>("DBSIZE") == 0);
    eventually("the replica had them", || servers[2].client().ask::<u8>("DBSIZE") == 2);

    // It must find the ports of both kinds again in its file.
    servers[0].stop();
    servers[1].signal(libc::SIGSTOP);
    servers[0].run();
    assert!(view(&servers[0]).contains(&format!(":{}@", servers[1].port.number)));
    servers[1].signal(libc::SIGCONT);
    await_role(&servers[0], "master");
    let moved = format!("MOVED {FOO_SLOT} 127.0.0.1");
    assert_eq!(servers[0].client().error("GET foo"), format!("{moved}:{}", servers[1].port.number));
    let (mut session, mut reply) = (ours.connect(&ports[0], Some(&ours)), String::new());
    session.write_all(b"GET foo\r\n").unwrap();
    BufReader::new(session).read_line(&mut reply).unwrap();
    assert_eq!(reply, format!("-{moved}:{}\r\n", ports[1].number));

    let (stranger, _port) = foreign.start(&format!("{arguments} --cluster-node-timeout 100"));
    stranger.client().run(&meeting);
    eventually("the handshake was given up", || !view(&stranger).contains("handshake"));
    assert_eq!(view(&servers[0]).lines().count(), 3);
}
