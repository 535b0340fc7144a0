//! Commands, tested as transcripts: see `transcript::check`.

mod bits;
mod bloom;
mod connections;
mod dumps;
mod hashes;
mod keys;
mod lists;
mod sets;
mod sorted_sets;
mod streams;
mod strings;
mod transactions;
mod transcript;
