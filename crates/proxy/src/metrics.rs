//! What the proxy counts.

use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use redoubt_metrics::Page;

#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub connections: u64,
    pub requests: u64,
    pub redirects: u64,
    pub failures: u64,
    pub slow_clients: u64,
    pub clients: u64,
    pub links: u64,
    pub shards: u64,
}

/// Returns where the counters are to be copied now and then.
pub fn serve(address: Option<SocketAddr>) -> Result<Arc<Mutex<Counters>>> {
    let published = Arc::<Mutex<Counters>>::default();
    if let Some(address) = address {
        let listener =
            TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
        let counters = published.clone();
        redoubt_metrics::serve(listener, move || {
            page(counters.lock().map(|it| *it).unwrap_or_default())
        })?;
    }
    Ok(published)
}

fn page(counters: Counters) -> Page {
    let mut page = Page::default();
    for (name, help, value) in [
        ("connections_received_total", "Clients accepted.", counters.connections),
        ("requests_total", "Requests from clients.", counters.requests),
        ("redirects_total", "MOVED and ASK replies that were followed.", counters.redirects),
        ("failed_requests_total", "Requests that no shard answered.", counters.failures),
        (
            "slow_clients_closed_total",
            "Clients closed for not reading their replies.",
            counters.slow_clients,
        ),
        ("connected_clients", "Clients that are connected.", counters.clients),
        ("server_connections", "Connections to the servers.", counters.links),
        ("shards", "Shards in the slot map.", counters.shards),
    ] {
        page.add(&format!("redoubt_proxy_{name}"), help, &[], value as f64);
    }
    page
}
