//! What clients asked of some registers and heard back, and whether one server could have said it.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Result, bail};
use porcupine_rs::{Model, Operation};

#[derive(Clone, Debug)]
pub struct Request {
    pub key: usize,
    /// No two requests write the same value.
    pub written: Option<i64>,
    pub called: i64,
    /// When the reply came, and the value that the key had before. `None` if the client never heard.
    pub reply: Option<(i64, Option<i64>)>,
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Option<i64>;
    type Op = Request;
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(value: &Self::State, request: &Request) -> (bool, Self::State) {
        (request.reply.is_none_or(|(_, before)| before == *value), request.written.or(*value))
    }
}

/// Fails unless the requests of each key are linearizable.
pub fn check(requests: &[Request]) -> Result<()> {
    let mut first_seen = HashMap::new();
    for (at, before) in requests.iter().filter_map(|request| request.reply) {
        let first = first_seen.entry(before).or_insert(at);
        *first = at.min(*first);
    }
    let mut keys = BTreeMap::<usize, Vec<Operation<Register>>>::new();
    for request in requests {
        // An unanswered write has run by the time that someone sees it. If no one does, it need never have.
        let seen_at = || first_seen.get(&Some(request.written?)).copied();
        if let Some(end) = request.reply.map(|(at, _)| at).or_else(seen_at) {
            keys.entry(request.key).or_default().push(Operation {
                client_id: None,
                call_time: request.called,
                return_time: end,
                op: request.clone(),
                metadata: None,
            });
        }
    }
    for (key, operations) in &keys {
        if !porcupine_rs::check_operations(operations) {
            bail!("the {} requests of key {key} are not linearizable", operations.len());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One request after another, each with what it wrote and what it heard.
    fn passes(steps: &[(Option<i64>, Option<Option<i64>>)]) -> bool {
        let requests = steps.iter().zip((0..).step_by(2)).map(|((written, heard), called)| {
            let reply = heard.map(|before| (called + 1, before));
            Request { key: 0, written: *written, called, reply }
        });
        check(&Vec::from_iter(requests)).is_ok()
    }

    #[test]
    fn an_acknowledged_write_must_stay_and_an_unanswered_one_must_once_it_is_seen() {
        let (sees_it, sees_nothing) = ((None, Some(Some(1))), (None, Some(None)));
        assert!(passes(&[(Some(1), Some(None)), sees_it]));
        assert!(!passes(&[(Some(1), Some(None)), sees_nothing]));
        assert!(passes(&[(Some(1), None), sees_nothing, sees_it]));
        assert!(!passes(&[(Some(1), None), sees_it, sees_nothing]));
        assert!(!passes(&[sees_it]));
    }
}
