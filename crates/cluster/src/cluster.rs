//! One node's view of the cluster, and the calls that drive it.

use std::collections::{BTreeMap, VecDeque};

use crate::migration::Pledges;
use crate::secret::Entropy;
use crate::state::election::Election;
use crate::state::gossip::Announcement;
use crate::state::health::Rejoin;
use crate::state::link::Links;
use crate::state::membership::Membership;
use crate::state::migration::Migrations;
use crate::state::recovery::{Recovery, Upstream};
use crate::state::saving::Saving;
use crate::state::strays::Strays;
use crate::state::switchover::Switchover;
use crate::{
    DamagedConf, Epoch, Health, JobId, LinkId, MigrationStep, Millis, Node, NodeId, Settings, Slot,
};

/// Something for the driver to do. Each must be done before the next.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Replace `nodes.conf` durably. A node that cannot must not go on.
    Save(String),
    /// Open a link, then call [`Cluster::connected`] or [`Cluster::closed`].
    Connect {
        link: LinkId,
        host: String,
        port: u16,
    },
    Send {
        link: LinkId,
        bytes: Vec<u8>,
    },
    Close(LinkId),
    /// Hand another node's message to this node's subscribers.
    Deliver {
        channel: Vec<u8>,
        payload: Vec<u8>,
        sharded: bool,
    },
    Migration(JobId, MigrationStep),
}

/// How far this node's replication has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Replication {
    pub offset: u64,
    pub upstream: Upstream,
}

pub struct Cluster {
    pub(crate) settings: Settings,
    pub(crate) now: Millis,
    pub(crate) me: Node,
    pub(crate) peers: BTreeMap<NodeId, Node>,
    pub(crate) current_epoch: Epoch,
    pub(crate) last_vote: Epoch,
    /// Slots that CLUSTER SETSLOT has marked, with the node at the other end.
    pub(crate) migrating: BTreeMap<Slot, NodeId>,
    pub(crate) importing: BTreeMap<Slot, NodeId>,

    pub(crate) links: Links,
    pub(crate) membership: Membership,
    pub(crate) announcement: Announcement,
    pub(crate) health: Health,
    pub(crate) rejoin: Option<Rejoin>,
    pub(crate) recovery: Recovery,
    pub(crate) election: Option<Election>,
    pub(crate) switchover: Switchover,
    pub(crate) migrations: Migrations,
    pub(crate) pledges: Pledges,
    pub(crate) strays: Strays,

    pub(crate) entropy: Entropy,
    pub(crate) rng: fastrand::Rng,
    pub(crate) actions: VecDeque<Action>,
    pub(crate) saving: Saving,
    /// Something has happened since the rules in `review` last ran.
    pub(crate) unreviewed: bool,
    reviewed_at: Millis,
}

/// The longest that the timers go unchecked, if the driver ticks as often as it is asked to.
const REVIEW_MS: Millis = 100;
/// The same, while something is under way that clients are waiting for.
const URGENT_REVIEW_MS: Millis = 2;

impl Cluster {
    /// A new node that knows no other. In production `seed` must be unpredictable.
    pub fn new(settings: Settings, seed: [u8; 32], now: Millis) -> Self {
        let mut entropy = Entropy::new(seed);
        let mut me = Node::new(entropy.id(), settings.announce.clone());
        me.shard = entropy.id();
        let mut cluster = Self {
            settings,
            now,
            me,
            peers: BTreeMap::new(),
            current_epoch: Epoch(0),
            last_vote: Epoch(0),
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
            links: Links::new(entropy.number() as u32),
            membership: Membership::default(),
            announcement: Announcement::default(),
            health: Health::Uncovered,
            rejoin: None,
            recovery: Recovery::default(),
            election: None,
            switchover: Switchover::default(),
            migrations: Migrations::default(),
            pledges: Pledges::default(),
            strays: Strays::default(),
            rng: fastrand::Rng::with_seed(entropy.number()),
            entropy,
            actions: VecDeque::new(),
            saving: Saving::default(),
            unreviewed: true,
            reviewed_at: now,
        };
        cluster.apply_settings();
        cluster.changed();
        cluster
    }

    /// The node that wrote `conf`. Tell it what data it came back with, by [`Self::restored`].
    pub fn load(
        conf: &[u8],
        settings: Settings,
        seed: [u8; 32],
        now: Millis,
    ) -> Result<Self, DamagedConf> {
        let mut cluster = Self::new(settings, seed, now);
        cluster.read_conf(conf)?;
        cluster.recovery.has_copy = !cluster.recovery.was_unsynced;
        cluster.recovery.out_of_touch_since = Some(now);
        cluster.apply_settings();
        cluster.begin_rejoin();
        Ok(cluster)
    }

    pub fn configure(&mut self, settings: Settings) {
        if settings == self.settings {
            return;
        }
        if settings.secret != self.settings.secret {
            self.close_all_links();
        }
        if settings.announce.host != self.settings.announce.host {
            self.me.address.host.clear();
        }
        self.settings = settings;
        self.apply_settings();
        self.changed_myself();
    }

    fn apply_settings(&mut self) {
        let learned = std::mem::replace(&mut self.me.address, self.settings.announce.clone());
        if self.me.address.host.is_empty() {
            self.me.address.host = learned.host;
        }
        self.me.other_port = self.settings.other_port;
        self.me.hostname.clone_from(&self.settings.hostname);
        self.me.human_name.clone_from(&self.settings.human_name);
        self.me.no_failover = self.settings.replica_no_failover;
    }

    /// Sets the time. Call it before anything else after a wait, and by [`Self::next_tick`].
    pub fn tick(&mut self, now: Millis) {
        let gap = now.saturating_sub(self.now);
        self.now += gap;
        if gap > 2 * REVIEW_MS + self.settings.node_timeout_ms / 4 {
            self.after_stall(gap);
        }
        self.unreviewed |= self.now >= self.next_tick();
    }

    pub fn next_tick(&self) -> Millis {
        let urgent = self.switchover.is_under_way()
            || self.migrations.is_urgent()
            || self.election.as_ref().is_some_and(|election| election.is_young(self.now))
            || self.now < self.links.hurry_until;
        let timer = self.reviewed_at + if urgent { URGENT_REVIEW_MS } else { REVIEW_MS };
        let soonest = self.reviewed_at + URGENT_REVIEW_MS;
        self.announcement.due_at().map_or(timer, |at| at.clamp(soonest, timer))
    }

    /// The next thing to do. A promise is saved before any message that makes it is sent.
    pub fn poll(&mut self) -> Option<Action> {
        if self.unreviewed {
            self.review();
        }
        self.take_unsaved().map(Action::Save).or_else(|| self.actions.pop_front())
    }

    /// Applies every standing rule to the present view.
    fn review(&mut self) {
        self.reviewed_at = self.now;
        self.review_links();
        self.review_liveness();
        self.review_recovery();
        self.review_switchover();
        self.review_election();
        self.review_migrations();
        self.review_strays();
        self.review_role();
        self.review_health();
        self.review_pings();
        self.unreviewed = false;
    }

    /// Notes a change to what `nodes.conf` holds.
    pub(crate) fn changed(&mut self) {
        self.saving.has_changed = true;
        self.unreviewed = true;
    }

    /// Notes a change that the others should hear of at once.
    pub(crate) fn changed_myself(&mut self) {
        self.changed();
        self.announce();
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn myself(&self) -> &Node {
        &self.me
    }

    pub fn current_epoch(&self) -> Epoch {
        self.current_epoch
    }

    /// Every known node, this one first.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        std::iter::once(&self.me).chain(self.peers.values())
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        if id == self.me.id { Some(&self.me) } else { self.peers.get(&id) }
    }

    pub(crate) fn node_mut(&mut self, id: NodeId) -> Option<&mut Node> {
        if id == self.me.id { Some(&mut self.me) } else { self.peers.get_mut(&id) }
    }

    pub fn replicas_of(&self, primary: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes().filter(move |node| node.primary() == Some(primary))
    }

    /// The node that this one should replicate.
    pub fn primary(&self) -> Option<&Node> {
        self.peers.get(&self.me.primary()?)
    }

    /// This node's primary, or this node if it has none.
    pub fn shard_leader(&self) -> &Node {
        self.primary().unwrap_or(&self.me)
    }

    /// The port at which a node takes TLS or plain connections, or else the one that it has.
    pub fn port_of(&self, node: &Node, tls: bool) -> u16 {
        if tls == self.settings.is_tls || node.other_port == 0 {
            node.address.port
        } else {
            node.other_port
        }
    }

    pub fn owner(&self, slot: Slot) -> Option<&Node> {
        self.nodes().find(|node| node.slots.contains(slot))
    }

    pub fn migrating(&self) -> &BTreeMap<Slot, NodeId> {
        &self.migrating
    }

    pub fn importing(&self) -> &BTreeMap<Slot, NodeId> {
        &self.importing
    }

    pub(crate) fn quorum(&self) -> usize {
        self.nodes().filter(|node| node.is_voter()).count() / 2 + 1
    }

    pub(crate) fn peer_ids(&self, wanted: impl Fn(&Node) -> bool) -> Vec<NodeId> {
        self.peers.values().filter(|node| wanted(node)).map(|node| node.id).collect()
    }
}
