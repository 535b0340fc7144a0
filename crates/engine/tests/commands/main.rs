//! Commands, tested as transcripts: see `transcript::check`.

mod connections;
mod keys;
mod strings;
mod transactions;
mod transcript;
