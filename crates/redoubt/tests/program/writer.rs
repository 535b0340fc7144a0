//! A stock cluster client that writes without pause, and remembers what was acknowledged.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{JoinHandle, sleep, spawn};
use std::time::Duration;

use redis::Commands;
use redis::cluster::{ClusterClient, ClusterConnection};

use crate::harness::wait_until;

fn try_connect(port: u16) -> redis::RedisResult<ClusterConnection> {
    ClusterClient::new([("127.0.0.1", port)])?.get_connection()
}

fn connect(port: u16) -> ClusterConnection {
    try_connect(port).unwrap()
}

#[derive(Default)]
pub struct Written {
    pub acknowledged: Vec<u64>,
    pub errors: Vec<String>,
}

impl Written {
    pub fn assert_present(&self, port: u16) {
        let mut client = connect(port);
        let lost = |number: &&u64| {
            client.get::<_, Option<u64>>(format!("key:{number}")).unwrap() != Some(**number)
        };
        assert_eq!(
            self.acknowledged.iter().filter(lost).collect::<Vec<_>>(),
            [&0; 0],
            "acknowledged writes are gone"
        );
    }
}

pub struct Writer {
    stop: Arc<AtomicBool>,
    count: Arc<AtomicUsize>,
    thread: Option<JoinHandle<Written>>,
}

impl Writer {
    pub fn start(port: u16, first_key: u64) -> Self {
        let (stop, count) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
        let (stopped, counted, mut client) = (stop.clone(), count.clone(), connect(port));
        let thread = spawn(move || {
            let mut written = Written::default();
            for number in
                (first_key..first_key + 1_000_000).take_while(|_| !stopped.load(Ordering::Relaxed))
            {
                match client.set(format!("key:{number}"), number) {
                    Ok(()) => written.acknowledged.push(number),
                    Err(error) => {
                        written.errors.push(error.to_string());
                        // This client never refreshes its map again once an idle connection has broken.
                        client = try_connect(port).unwrap_or(client);
                    }
                }
                counted.store(written.acknowledged.len(), Ordering::Relaxed);
                sleep(Duration::from_millis(2));
            }
            written
        });
        let writer = Self { stop, count, thread: Some(thread) };
        writer.wait_for_writes();
        writer
    }

    fn wait_for_writes(&self) {
        let count = || self.count.load(Ordering::Relaxed);
        let before = count();
        wait_until("the client has written", || count() >= before + 100);
    }

    pub fn finish(mut self) -> Written {
        self.wait_for_writes();
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().unwrap().join().unwrap()
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}
