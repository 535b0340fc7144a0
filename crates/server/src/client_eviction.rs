//! Closing the largest clients when their buffers together pass `maxmemory-clients`.

use redoubt_engine::{ClientFlags, ClientKind};

use crate::event_loop::Server;

/// A smaller limit would close the client that tries to raise it.
const LEAST_LIMIT_BYTES: usize = 128 * 1024;

/// Adding up all clients is slow, so between chores it is done only when there is a reason.
#[derive(Default)]
pub struct ClientEviction {
    pub has_grown: bool,
    last_limit: usize,
}

impl Server {
    fn client_memory_limit(&self) -> usize {
        self.cx.config.maxmemory_clients.bytes(self.cx.config.maxmemory)
    }

    #[inline]
    pub fn evict_clients_if_grown(&mut self) {
        if self.client_eviction.has_grown
            || self.client_eviction.last_limit != self.client_memory_limit()
        {
            self.evict_clients();
        }
    }

    pub fn evict_clients(&mut self) {
        let last_limit = self.client_memory_limit();
        self.client_eviction = ClientEviction { has_grown: false, last_limit };
        if last_limit == 0 {
            return;
        }
        let limit = last_limit.max(LEAST_LIMIT_BYTES);
        let clients = self.cx.clients.iter().filter(|client| {
            client.kind == ClientKind::Normal && !client.flags.contains(ClientFlags::CLOSE_NOW)
        });
        let mut sizes: Vec<_> = clients.map(|client| (client.memory_bytes(), client.id)).collect();
        let mut total: usize = sizes.iter().map(|(bytes, _)| bytes).sum();
        if total > limit {
            sizes.sort_unstable();
        }
        while total > limit
            && let Some((bytes, id)) = sizes.pop()
        {
            let client = self.cx.clients.get(id);
            if let Some(client) =
                client.filter(|client| !client.flags.contains(ClientFlags::NO_EVICT))
            {
                tracing::warn!("Evicting client: {}", self.cx.describe_client(client));
                self.node.traffic.evicted_clients += 1;
                self.cx.kill(id);
                total -= bytes;
            }
        }
    }
}
