//! The cluster bus, gossip, elections and slot ownership, without I/O.
