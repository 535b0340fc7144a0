//! A server, as far as a Sentinel can tell: its role, its offset and its replies.

use std::fmt::Write;

use redoubt_resp::Reply;
use redoubt_sentinel::Millis;

use super::{SERVER_PORT, host_at, ip_of};

#[derive(Clone, Default)]
pub struct Server {
    pub follows: Option<usize>,
    pub offset: u64,
    pub priority: u32,
    pub(super) run: u64,
    /// What CONFIG REWRITE has saved of `follows`.
    pub(super) saved_follows: Option<usize>,
    pub(super) histories: [u64; 2],
    pub(super) is_linked: bool,
    pub(super) linked_at: Option<Millis>,
    /// The successor, and when to give up.
    pub(super) hand_over: Option<(usize, Millis)>,
    pub(super) replicas: Vec<usize>,
}

impl Server {
    pub fn takes_writes(&self) -> bool {
        self.follows.is_none() && self.hand_over.is_none()
    }

    pub(super) fn follow(&mut self, primary: Option<usize>, fresh_history: u64) {
        if primary.is_none() && self.follows.is_some() {
            self.histories = [fresh_history, self.histories[0]];
        }
        if primary != self.follows {
            (self.follows, self.is_linked, self.hand_over) = (primary, false, None);
        }
    }

    /// Anything but PUBLISH and SUBSCRIBE.
    pub(super) fn answer(
        &mut self,
        words: &[&str],
        now: Millis,
        fresh_history: u64,
        reply: &mut Reply,
    ) {
        match *words {
            ["PING"] => return reply.status("PONG"),
            ["INFO"] => return reply.bulk(self.info(now)),
            ["SLAVEOF", "NO", "ONE"] => self.follow(None, fresh_history),
            ["SLAVEOF", host, _] => self.follow(host.parse().ok().map(host_at), fresh_history),
            ["CONFIG", "REWRITE"] => self.saved_follows = self.follows,
            ["FAILOVER", "TO", host, _, "TIMEOUT", timeout] if self.takes_writes() => {
                let deadline = timeout.parse().ok().map(|timeout: Millis| now + timeout);
                self.hand_over = host.parse().ok().map(host_at).zip(deadline);
            }
            ["CLIENT", ..] => {}
            _ => return reply.error("ERR not now"),
        }
        reply.ok();
    }

    fn info(&self, now: Millis) -> String {
        let Server { run, offset, priority, histories: [history, former], .. } = self;
        let state = if self.hand_over.is_some() { "waiting-for-sync" } else { "no-failover" };
        let mut text = format!(
            "run_id:{run}\nmaster_replid:{history}\nmaster_replid2:{former}\nmaster_repl_offset:{offset}\nmaster_failover_state:{state}\n"
        );
        for (index, &replica) in self.replicas.iter().enumerate() {
            _ = writeln!(text, "slave{index}:ip={},port={SERVER_PORT}", ip_of(replica));
        }
        let Some(primary) = self.follows else { return text + "role:master\n" };
        _ = writeln!(text, "role:slave\nmaster_host:{}\nmaster_port:{SERVER_PORT}", ip_of(primary));
        _ = writeln!(text, "slave_repl_offset:{offset}\nslave_priority:{priority}");
        _ = match self.is_linked {
            true => writeln!(text, "master_link_status:up"),
            false => writeln!(
                text,
                "master_link_down_since_seconds:{}",
                self.linked_at.map_or(-1, |at| (now - at) / 1000)
            ),
        };
        text
    }
}
