//! A stock client that writes without pause, and remembers what was acknowledged.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{JoinHandle, sleep, spawn};
use std::time::Duration;

use redis::cluster::ClusterClient;
use redis::sentinel::Sentinel;
use redis::{ConnectionLike, RedisResult, cmd};

use crate::harness::wait_until;

/// Where a client starts from.
#[derive(Clone)]
pub enum Entry {
    Cluster(u16),
    Sentinels(Vec<u16>),
}

impl From<u16> for Entry {
    fn from(port: u16) -> Self {
        Self::Cluster(port)
    }
}

impl Entry {
    fn connect(&self) -> RedisResult<Box<dyn ConnectionLike + Send>> {
        Ok(match self {
            Self::Cluster(port) => {
                Box::new(ClusterClient::new([("127.0.0.1", *port)])?.get_connection()?)
            }
            Self::Sentinels(ports) => {
                let mut sentinel =
                    Sentinel::build(ports.iter().map(|port| ("127.0.0.1", *port)).collect())?;
                Box::new(sentinel.master_for("demo", None)?.get_connection()?)
            }
        })
    }
}

#[derive(Default)]
pub struct Written {
    pub acknowledged: Vec<u64>,
    pub errors: Vec<String>,
}

impl Written {
    pub fn assert_present(&self, entry: impl Into<Entry>) {
        let mut client = entry.into().connect().unwrap();
        let lost = |number: &&u64| {
            cmd("GET").arg(format!("key:{number}")).query::<Option<u64>>(&mut *client).unwrap()
                != Some(**number)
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
    pub fn start(entry: impl Into<Entry>, first_key: u64) -> Self {
        let entry = entry.into();
        let (stop, count) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
        let (stopped, counted, mut client) =
            (stop.clone(), count.clone(), entry.connect().unwrap());
        let thread = spawn(move || {
            let mut written = Written::default();
            for number in
                (first_key..first_key + 1_000_000).take_while(|_| !stopped.load(Ordering::Relaxed))
            {
                match cmd("SET").arg(format!("key:{number}")).arg(number).exec(&mut *client) {
                    Ok(()) => written.acknowledged.push(number),
                    Err(error) => {
                        written.errors.push(error.to_string());
                        // This client never refreshes its map again once an idle connection has broken.
                        client = entry.connect().unwrap_or(client);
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
