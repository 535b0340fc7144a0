//! Works out one account of the cluster from what all of its members say.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use super::{Goal, Memory, unsharded};
use crate::member::{Member, MemberId, Process};
use crate::observe::{Link, NodeId, Picture, Seat, Server};
use crate::resource::Mode;
use crate::slots::{SLOT_COUNT, Slots};

static ABSENT: LazyLock<Member> = LazyLock::new(Member::default);

#[derive(Default)]
pub struct Shard {
    /// Those that exist and those that the goal asks for, in order.
    pub members: Vec<MemberId>,
    /// The member that owns the shard's slots, or that will. There is none while its replicas follow a departed node.
    pub primary: Option<MemberId>,
}

pub struct Topology<'a> {
    pub seen: &'a Picture,
    pub live: BTreeMap<MemberId, &'a Server>,
    pub shards: BTreeMap<u16, Shard>,
    node_of: BTreeMap<MemberId, NodeId>,
    member_of: BTreeMap<NodeId, MemberId>,
    /// The nodes that own slots. Where claims overlap, the higher epoch wins, as it will on the bus.
    pub owners: BTreeMap<NodeId, Slots>,
    /// The slots that no view gives to any node.
    pub unclaimed: Slots,
    /// Nodes that are still remembered but are known to be no member: they were removed, or lost their disk.
    pub departed: BTreeSet<NodeId>,
    /// All live members know each other, as each knows itself. In Sentinel mode: the Sentinels are at rest.
    pub agreed: bool,
    pub migrating: bool,
}

impl<'a> Topology<'a> {
    pub fn new(goal: &Goal, memory: &Memory, seen: &'a Picture) -> Self {
        let mut topology = match goal.mode {
            Mode::Cluster => Self::of_cluster(memory, seen),
            Mode::Sentinel => Self::unsharded(goal, memory, seen),
        };
        let mut shards = BTreeMap::<u16, Shard>::new();
        for id in goal.members().chain(seen.members.keys().copied()).collect::<BTreeSet<_>>() {
            shards.entry(id.shard).or_default().members.push(id);
        }
        for shard in shards
            .values_mut()
            .filter(|_| goal.mode == Mode::Cluster || !topology.owners.is_empty())
        {
            shard.primary = topology.choose_primary(&shard.members);
        }
        topology.shards = shards;
        topology
    }

    fn unsharded(goal: &Goal, memory: &Memory, seen: &'a Picture) -> Self {
        let primary = unsharded::primary(goal, memory, seen);
        let ids = || seen.members.keys().copied();
        Self {
            seen,
            live: seen.servers().collect(),
            shards: BTreeMap::new(),
            node_of: ids().map(|id| (id, NodeId::of(id))).collect(),
            member_of: ids().map(|id| (NodeId::of(id), id)).collect(),
            owners: primary.map(|id| (NodeId::of(id), Slots::all())).into_iter().collect(),
            unclaimed: if primary.is_some() { Slots::default() } else { Slots::all() },
            departed: BTreeSet::new(),
            agreed: primary.is_some_and(|id| unsharded::sentinels_agree(goal, seen, id)),
            migrating: false,
        }
    }

    fn of_cluster(memory: &Memory, seen: &'a Picture) -> Self {
        let live: BTreeMap<_, _> = seen.servers().collect();
        let node_of: BTreeMap<_, _> =
            memory.identities.iter().filter_map(|(id, node)| Some((*id, (*node)?))).collect();
        let member_of: BTreeMap<_, _> = node_of.iter().map(|(id, node)| (*node, *id)).collect();

        // A live node speaks for itself. For the others, take the latest that anyone has heard.
        let own: BTreeMap<_, _> = live.values().map(|server| (server.id, server.me())).collect();
        let mut claims = own.clone();
        let mut claimed: Vec<_> =
            own.values().flat_map(|peer| peer.slots.ranges()).cloned().collect();
        let mut agreed = true;
        for server in live.values() {
            let mut known = 0;
            for (node, peer) in &server.view {
                let truth = own.get(node);
                if truth.is_none_or(|truth| truth.slots != peer.slots) {
                    claimed.extend_from_slice(peer.slots.ranges());
                }
                if let Some(truth) = truth {
                    known += 1;
                    agreed &= !peer.failing
                        && (peer.address, peer.follows, &peer.slots)
                            == (truth.address, truth.follows, &truth.slots);
                    continue;
                }
                let latest = claims.entry(*node).or_insert(peer);
                if (peer.epoch, peer.slots.len()) > (latest.epoch, latest.slots.len()) {
                    *latest = peer;
                }
            }
            agreed &= known == own.len();
        }

        let mut ranked: Vec<_> = claims.iter().filter(|(_, peer)| !peer.slots.is_empty()).collect();
        ranked.sort_by_key(|(node, peer)| Reverse((peer.epoch, own.contains_key(node))));
        let (mut owners, mut taken) = (BTreeMap::new(), Slots::default());
        for (node, peer) in ranked {
            let slots = peer.slots.without(&taken);
            if !slots.is_empty() {
                taken = taken.union(&slots);
                owners.insert(*node, slots);
            }
        }

        let all_identified = seen.members.keys().all(|id| memory.identities.contains_key(id));
        let departed = claims
            .keys()
            .filter(|node| all_identified && !member_of.contains_key(node))
            .copied()
            .collect();
        Self {
            seen,
            migrating: live.values().any(|server| server.migrations.running),
            live,
            shards: BTreeMap::new(),
            node_of,
            member_of,
            owners,
            unclaimed: Slots::all().without(&Slots::from_ranges(claimed)),
            departed,
            agreed,
        }
    }

    fn choose_primary(&self, members: &[MemberId]) -> Option<MemberId> {
        let owner =
            members.iter().filter_map(|id| Some((self.slots(*id)?.len(), Reverse(*id)))).max();
        if let Some((_, Reverse(id))) = owner {
            return Some(id);
        }
        let followed: Vec<NodeId> =
            members.iter().filter_map(|id| self.live.get(id)?.me().follows).collect();
        if followed
            .iter()
            .any(|node| self.owners.contains_key(node) && !self.member_of.contains_key(node))
        {
            return None;
        }
        let is_followed =
            |id: &MemberId| self.node_of.get(id).is_some_and(|node| followed.contains(node));
        let is_primary =
            |id: &MemberId| self.live.get(id).map(|server| server.me().follows.is_none());
        let with_replicas =
            members.iter().find(|id| is_followed(id) && is_primary(id) != Some(false));
        with_replicas.or_else(|| members.iter().find(|id| is_primary(id) == Some(true))).copied()
    }

    pub fn member(&self, id: MemberId) -> &'a Member {
        self.seen.member(id).unwrap_or(&ABSENT)
    }

    pub fn members(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.shards.values().flat_map(|shard| shard.members.iter().copied())
    }

    pub fn member_of(&self, node: NodeId) -> Option<MemberId> {
        self.member_of.get(&node).copied()
    }

    pub fn is_live(&self, id: MemberId) -> bool {
        self.live.contains_key(&id)
    }

    pub fn all_live(&self) -> bool {
        self.members().all(|id| self.is_live(id))
    }

    /// The slots that a member owns, if any.
    pub fn slots(&self, id: MemberId) -> Option<&Slots> {
        self.owners.get(self.node_of.get(&id)?)
    }

    pub fn primary(&self, shard: u16) -> Option<MemberId> {
        self.shards.get(&shard)?.primary
    }

    /// The member answers as a primary, and has no reason to think that a replica holds more than it does.
    fn is_sure(&self, id: MemberId) -> bool {
        self.live.get(&id).is_some_and(|server| !server.recovering && server.me().follows.is_none())
    }

    /// The shard's primary, if it answers and is sure of its data.
    pub fn live_primary(&self, shard: u16) -> Option<MemberId> {
        self.primary(shard).filter(|id| self.is_sure(*id))
    }

    /// The shard's primary, if it answers and owns slots.
    pub fn serving_primary(&self, shard: u16) -> Option<MemberId> {
        self.live_primary(shard).filter(|id| self.slots(*id).is_some())
    }

    pub fn is_synced_replica(&self, id: MemberId) -> bool {
        let primary = self.live_primary(id.shard).map(|primary| self.live[&primary].id);
        let follows = |server: &&Server| {
            server.link == Link::Up
                && server.me().follows == primary
                && server.seat.as_ref().is_none_or(Seat::is_sound)
        };
        primary.is_some() && self.live.get(&id).is_some_and(follows)
    }

    /// The member is its shard's live primary, or is in sync with it.
    pub fn is_current(&self, id: MemberId) -> bool {
        self.live_primary(id.shard) == Some(id) || self.is_synced_replica(id)
    }

    pub fn is_serving(&self, id: MemberId) -> bool {
        self.serving_primary(id.shard).is_some() && self.is_current(id)
    }

    pub fn synced_replicas(&self, shard: u16) -> impl Iterator<Item = MemberId> + '_ {
        self.shards[&shard].members.iter().copied().filter(|id| self.is_synced_replica(*id))
    }

    /// Every member of the shard is current.
    pub fn is_whole(&self, shard: u16) -> bool {
        self.shards[&shard].members.iter().all(|id| self.is_current(*id))
    }

    /// Some member of the shard is on its way down or up.
    pub fn is_restarting(&self, shard: u16) -> bool {
        let restarting = |id: &MemberId| {
            matches!(self.member(*id).process, Process::Stopping | Process::Starting)
        };
        self.shards[&shard].members.iter().any(restarting)
    }

    fn serving_owners(&self) -> impl Iterator<Item = (MemberId, &Slots)> {
        self.owners.iter().filter_map(|(node, slots)| {
            Some((self.member_of(*node).filter(|id| self.is_sure(*id))?, slots))
        })
    }

    /// Enough primaries answer for the servers to hold an election.
    pub fn has_quorum(&self) -> bool {
        let answers = |node: &&NodeId| self.member_of(**node).is_some_and(|id| self.is_live(id));
        self.owners.keys().filter(answers).count() * 2 > self.owners.len()
    }

    pub fn served_slots(&self) -> Slots {
        Slots::from_ranges(self.serving_owners().flat_map(|(_, slots)| slots.ranges()).cloned())
    }

    /// Live members of other shards own every slot, so whatever this shard holds is of no use.
    pub fn is_drained(&self, shard: u16) -> bool {
        let elsewhere = || {
            self.serving_owners().filter(|(id, _)| id.shard != shard).map(|(_, slots)| slots.len())
        };
        self.shards[&shard].members.iter().all(|id| self.slots(*id).is_none())
            && elsewhere().sum::<usize>() == SLOT_COUNT
    }
}
