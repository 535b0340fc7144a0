//! Closing the largest clients when their buffers together pass `maxmemory-clients`.

use redoubt_engine::{ClientFlags, ClientKind};
use redoubt_store::allocator;

use crate::event_loop::Server;

/// A smaller limit would close the client that tries to raise it.
const LEAST_LIMIT_BYTES: usize = 128 * 1024;

impl Server {
    /// Adding up all clients is slow, so unless `is_due` it waits until memory has grown.
    pub fn evict_clients(&mut self, is_due: bool) {
        let limit = self.cx.config.maxmemory_clients.bytes(self.cx.config.maxmemory);
        if limit == 0 {
            return;
        }
        let (limit, used) = (limit.max(LEAST_LIMIT_BYTES), allocator::used_bytes());
        self.bytes_at_client_eviction = self.bytes_at_client_eviction.min(used);
        if !is_due && used - self.bytes_at_client_eviction < limit / 16 {
            return;
        }
        self.bytes_at_client_eviction = used;
        let clients = self.cx.clients.iter().filter(|client| client.kind == ClientKind::Normal);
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
                self.close(id);
                total -= bytes;
            }
        }
    }
}
