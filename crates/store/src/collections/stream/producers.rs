//! The messages that a stream has lately had from each producer, so that a repeat adds nothing.
//!
//! A message is kept for a time after its entry's id, and while it is among its producer's latest. One
//! that is past its time counts as gone at once, and is removed by later calls.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::StreamId;
use crate::collections::sequence::Sequence;
use crate::collections::{Hash, Packing};

/// How many other producers each new message tidies, so that those which have gone quiet are forgotten.
const TIDIED_PRODUCERS: usize = 2;
/// A new message is compared with every one in a pack, twice.
const PACKED_MESSAGES: usize = 16;

/// How long, and how many, of a producer's messages are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub seconds: u64,
    pub len: u64,
}

impl Window {
    pub const DEFAULT: Window = Window { seconds: 100, len: 100 };
    pub const LARGEST: Window = Window { seconds: 86_400, len: 10_000 };

    fn keeps(self, id: StreamId, now_ms: u64) -> bool {
        id.ms.saturating_add(self.seconds.saturating_mul(1000)) > now_ms
    }
}

#[derive(Clone, Debug, Default)]
struct Producer {
    /// Each message's name, marked with its entry, oldest first.
    messages: Sequence<StreamId>,
    entries_by_name: Hash,
}

impl Producer {
    fn forget_while(&mut self, is_gone: impl Fn(StreamId, usize) -> bool) {
        while let Some((id, name)) = self.messages.get(0)
            && is_gone(id, self.messages.len())
        {
            self.entries_by_name.remove(name);
            self.messages.remove(0..1);
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Producers {
    /// `None` until it is set or first needed.
    window: Option<Window>,
    by_name: BTreeMap<Vec<u8>, Producer>,
    last_tidied: Vec<u8>,
    /// How many messages have been recorded, and how many repeated.
    pub added: u64,
    pub repeated: u64,
}

impl Producers {
    /// Whether a stream would behave the same without it.
    pub fn is_blank(&self) -> bool {
        self.by_name.is_empty() && self.window.is_none_or(|window| window == Window::DEFAULT)
    }

    pub fn window(&self) -> Option<Window> {
        self.window
    }

    /// A change forgets every message.
    pub fn set_window(&mut self, window: Window) {
        if self.window.replace(window) != Some(window) {
            self.by_name.clear();
        }
    }

    /// The entry that a message became.
    pub fn find(&self, producer: &[u8], name: &[u8], now_ms: u64) -> Option<StreamId> {
        let bytes = self.by_name.get(producer)?.entries_by_name.get(name)?;
        let id = u128::from_be_bytes(bytes.try_into().ok()?).into();
        self.window?.keeps(id, now_ms).then_some(id)
    }

    /// Replaces any record of the same message. The window must have been set.
    pub fn record(&mut self, producer: &[u8], name: &[u8], id: StreamId) {
        let window = self.window.unwrap_or(Window::DEFAULT);
        let own = self.by_name.entry(producer.to_vec()).or_default();
        let packing = Packing { hash_max_entries: PACKED_MESSAGES, ..Packing::default() };
        if !own.entries_by_name.insert(name, &u128::from(id).to_be_bytes(), &packing) {
            let rank = own.messages.range(0..usize::MAX).position(|(_, known)| known == name);
            own.messages.remove(rank.map_or(0..0, |rank| rank..rank + 1));
        }
        own.messages.insert_spreading(own.messages.len(), (id, name));
        own.forget_while(|_, len| len as u64 > window.len);
    }

    /// Removes what is past its time, of this producer's and of a few others'.
    pub fn tidy(&mut self, producer: &[u8], now_ms: u64) {
        self.tidy_one(producer, now_ms);
        for _ in 0..TIDIED_PRODUCERS {
            let later = self.by_name.range::<[u8], _>((Excluded(&self.last_tidied[..]), Unbounded));
            let Some((name, _)) = later.chain(&self.by_name).next() else { return };
            let name = name.clone();
            self.tidy_one(&name, now_ms);
            self.last_tidied = name;
        }
    }

    fn tidy_one(&mut self, name: &[u8], now_ms: u64) {
        let Some((window, producer)) = self.window.zip(self.by_name.get_mut(name)) else { return };
        producer.forget_while(|id, _| !window.keeps(id, now_ms));
        if producer.messages.len() == 0 {
            self.by_name.remove(name);
        }
    }

    /// Each producer, with its messages' entries and names, oldest first.
    pub fn iter(
        &self,
    ) -> impl ExactSizeIterator<Item = (&[u8], impl ExactSizeIterator<Item = (StreamId, &[u8])>)>
    {
        self.by_name
            .iter()
            .map(|(name, producer)| (&name[..], producer.messages.range(0..usize::MAX)))
    }

    /// How many producers and messages are within their time.
    pub fn counts(&self, now_ms: u64) -> (usize, usize) {
        let is_gone = |id: StreamId| self.window.is_none_or(|window| !window.keeps(id, now_ms));
        let lens = self.iter().map(|(_, all)| all.filter(|(id, _)| !is_gone(*id)).count());
        lens.fold((0, 0), |(producers, messages), len| (producers + len.min(1), messages + len))
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let bytes = |(name, producer): (&Vec<u8>, &Producer)| {
            let own = producer.messages.memory_bytes() + producer.entries_by_name.memory_bytes();
            name.len() + size_of::<Producer>() + own
        };
        self.by_name.iter().map(bytes).sum()
    }
}
