//! Redis's directives that have no meaning here. They are accepted, so that its files start as they are.

pub struct Inert {
    pub name: &'static str,
    pub default: &'static str,
    pub reason: &'static str,
}

const fn inert(name: &'static str, default: &'static str, reason: &'static str) -> Inert {
    Inert { name, default, reason }
}

const NO_FORK: &str = "There is no fork.";
const SLICED: &str = "Expiry, eviction, table growth and loading always run in short slices.";
const LAZY: &str = "Large values are always freed on another thread.";
const ALLOCATOR: &str = "It tunes jemalloc, which is not used. Sparse pages are always compacted.";
const DISKLESS: &str =
    "A full sync never goes through a file, and links never delay small packets.";
const FILES: &str = "Files are always checksummed, checked in full and synced as they grow, and an AOF's base is always an RDB.";
const LAYOUT: &str = "It tunes a data structure that is not used.";
const PROCESS: &str = "It concerns a part of Redis's process that has no counterpart.";
const ACCEPTS: &str = "Up to 64 connections are accepted each turn.";
const FOLLOWS: &str = "A replica applies all that its primary sends, and never evicts by itself.";
const TLS: &str =
    "Keys are always agreed on elliptic curves, and sessions are kept by number, not by age.";

pub static INERT: &[Inert] = &[
    inert("aof-rewrite-cpulist", "", NO_FORK),
    inert("bgsave-cpulist", "", NO_FORK),
    inert("disable-thp", "yes", NO_FORK),
    inert("no-appendfsync-on-rewrite", "no", NO_FORK),
    inert("active-expire-effort", "1", SLICED),
    inert("activerehashing", "yes", SLICED),
    inert("dynamic-hz", "yes", SLICED),
    inert("hz", "10", SLICED),
    inert("loading-process-events-interval-bytes", "2097152", SLICED),
    inert("maxmemory-eviction-tenacity", "10", SLICED),
    inert("lazyfree-lazy-eviction", "no", LAZY),
    inert("lazyfree-lazy-expire", "no", LAZY),
    inert("lazyfree-lazy-server-del", "no", LAZY),
    inert("lazyfree-lazy-user-del", "no", LAZY),
    inert("lazyfree-lazy-user-flush", "no", LAZY),
    inert("replica-lazy-flush", "no", LAZY),
    inert("activedefrag", "no", ALLOCATOR),
    inert("active-defrag-cycle-max", "25", ALLOCATOR),
    inert("active-defrag-cycle-min", "1", ALLOCATOR),
    inert("active-defrag-ignore-bytes", "104857600", ALLOCATOR),
    inert("active-defrag-max-scan-fields", "1000", ALLOCATOR),
    inert("active-defrag-threshold-lower", "10", ALLOCATOR),
    inert("active-defrag-threshold-upper", "100", ALLOCATOR),
    inert("jemalloc-bg-thread", "yes", ALLOCATOR),
    inert("rdb-del-sync-files", "no", DISKLESS),
    inert("repl-disable-tcp-nodelay", "no", DISKLESS),
    inert("repl-diskless-load", "swapdb", DISKLESS),
    inert("aof-rewrite-incremental-fsync", "yes", FILES),
    inert("aof-use-rdb-preamble", "yes", FILES),
    inert("rdb-save-incremental-fsync", "yes", FILES),
    inert("rdbchecksum", "yes", FILES),
    inert("sanitize-dump-payload", "yes", FILES),
    inert("list-compress-depth", "0", LAYOUT),
    inert("list-max-listpack-entries", "512", LAYOUT),
    inert("list-max-listpack-value", "64", LAYOUT),
    inert("always-show-logo", "no", PROCESS),
    inert("bio-cpulist", "", PROCESS),
    inert("crash-memcheck-enabled", "yes", PROCESS),
    inert("enable-module-command", "no", PROCESS),
    inert("ignore-warnings", "", PROCESS),
    inert("locale-collate", "", PROCESS),
    inert("proc-title-template", "{title} {listen-addr} {server-mode}", PROCESS),
    inert("set-proc-title", "yes", PROCESS),
    inert("server-cpulist", "", PROCESS),
    inert("socket-mark-id", "0", PROCESS),
    inert("use-exit-on-panic", "no", PROCESS),
    inert("watchdog-period", "0", PROCESS),
    inert("io-threads-do-reads", "yes", "I/O threads always read as well as write."),
    inert("max-new-connections-per-cycle", "10", ACCEPTS),
    inert("max-new-tls-connections-per-cycle", "1", ACCEPTS),
    inert("replica-ignore-disk-write-errors", "no", FOLLOWS),
    inert("replica-ignore-maxmemory", "yes", FOLLOWS),
    inert("tls-dh-params-file", "", TLS),
    inert("tls-session-cache-timeout", "300", TLS),
    inert("hide-user-data-from-log", "no", "Values are never logged."),
];
