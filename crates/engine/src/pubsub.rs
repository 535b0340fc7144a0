//! Who is subscribed to what, and delivery to them.

use std::collections::BTreeSet;

use redoubt_resp::Reply;
use redoubt_store::slot_of;

use crate::state::pubsub::ChannelKind;
use crate::{Client, ClientId, Context, glob};

/// The most that a bulk string's header and line end take.
const FRAME_BYTES: usize = 16;

impl Context {
    pub fn channel_count(&self, kind: ChannelKind) -> usize {
        self.subscribers[kind as usize].len()
    }

    /// Delivers a message to this server's subscribers, and returns how many got it.
    pub fn deliver(&mut self, kind: ChannelKind, channel: &[u8], message: &[u8]) -> usize {
        // Taken out, so that delivery can borrow the rest.
        let subscribers = std::mem::take(&mut self.subscribers);
        let mut receivers = 0;
        let mut send = |ids: &BTreeSet<ClientId>, words: &[&[u8]]| {
            let mut body = Reply::default();
            body.bytes.reserve(words.iter().map(|word| word.len() + FRAME_BYTES).sum());
            words.iter().for_each(|word| body.bulk(word));
            for &id in ids {
                self.push_to(id, |reply| {
                    reply.push(words.len());
                    reply.bytes.extend_from_slice(&body.bytes);
                });
            }
            receivers += ids.len();
        };
        if let Some(ids) = subscribers[kind as usize].get(channel) {
            send(ids, &[kind.words()[2].as_bytes(), channel, message]);
        }
        if kind == ChannelKind::Plain {
            for (pattern, ids) in &subscribers[ChannelKind::Pattern as usize] {
                if glob::matches(pattern, channel) {
                    send(ids, &[b"pmessage", pattern, channel, message]);
                }
            }
        }
        self.subscribers = subscribers;
        receivers
    }

    pub(crate) fn subscribe(&mut self, kind: ChannelKind, channel: &[u8]) {
        if self.client.subscriptions[kind as usize].insert(channel.to_vec()) {
            self.client.subscription_count += 1;
            self.client.name_bytes += Client::bytes_for_name(channel);
            self.subscribers[kind as usize]
                .entry(channel.to_vec())
                .or_default()
                .insert(self.client.id);
        }
        self.confirm(kind, kind.words()[0], Some(channel));
    }

    pub(crate) fn unsubscribe_quietly(&mut self, kind: ChannelKind, channel: &[u8]) {
        let subscribers = &mut self.subscribers[kind as usize];
        if self.client.subscriptions[kind as usize].remove(channel)
            && let Some(ids) = subscribers.get_mut(channel)
        {
            self.client.subscription_count -= 1;
            self.client.name_bytes -= Client::bytes_for_name(channel);
            ids.remove(&self.client.id);
            if ids.is_empty() {
                subscribers.remove(channel);
            }
        }
    }

    /// `None` confirms that there was nothing to unsubscribe from.
    pub(crate) fn unsubscribe(&mut self, kind: ChannelKind, channel: Option<&[u8]>) {
        if let Some(channel) = channel {
            self.unsubscribe_quietly(kind, channel);
        }
        self.confirm(kind, kind.words()[1], channel);
    }

    fn confirm(&mut self, kind: ChannelKind, word: &str, channel: Option<&[u8]>) {
        let shard_count = self.client.subscriptions[ChannelKind::Shard as usize].len();
        let count = if kind == ChannelKind::Shard {
            shard_count
        } else {
            self.client.subscription_count - shard_count
        };
        let write = |reply: &mut Reply| {
            reply.push(3);
            reply.bulk(word);
            reply.bulk_or_null(channel);
            reply.count(count);
        };
        // Inside a transaction it is the command's reply. Outside, it is sent even with replies off.
        if self.nesting > 0 { write(&mut self.reply) } else { self.push_to(self.client.id, write) }
    }

    /// Unsubscribes everyone from the shard channels of slots that this shard no longer serves.
    pub fn close_shard_channels(&mut self, lost: impl Fn(u16) -> bool) {
        let channels = self.subscribers[ChannelKind::Shard as usize]
            .iter()
            .filter(|(name, _)| lost(slot_of(name)));
        for (channel, ids) in
            channels.map(|(name, ids)| (name.clone(), ids.clone())).collect::<Vec<_>>()
        {
            for id in ids {
                self.as_client(id, |cx| cx.unsubscribe(ChannelKind::Shard, Some(&channel)));
            }
        }
    }
}
