//! `redis.conf`.
