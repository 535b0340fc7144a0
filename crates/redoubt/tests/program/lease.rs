//! `redoubt operator` against a stand-in API server that has only a Lease.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::spawn;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::harness::{PROGRAM, wait_until};

#[derive(Default)]
struct State {
    spec: serde_json::Map<String, Value>,
    version: u64,
    written_at: Option<Instant>,
    /// Writes get no answer.
    hangs: bool,
}

/// `None` if the request is to hang.
fn answer(state: &mut State, request: &str, body: &[u8]) -> Option<Value> {
    if request.starts_with("GET /apis ") {
        return Some(json!({"kind": "APIGroupList", "apiVersion": "v1", "groups": []}));
    }
    if !request.contains("/leases/") {
        return None;
    }
    if request.starts_with("PATCH ") {
        if state.hangs {
            return None;
        }
        let patch: Value = serde_json::from_slice(body).unwrap();
        state.spec.extend(patch["spec"].as_object().unwrap().clone());
        state.version += 1;
        state.written_at = Some(Instant::now());
    }
    let metadata =
        json!({"name": "redoubt-operator", "resourceVersion": state.version.to_string()});
    Some(
        json!({"kind": "Lease", "apiVersion": "coordination.k8s.io/v1", "metadata": metadata, "spec": state.spec}),
    )
}

fn serve(stream: TcpStream, state: &Mutex<State>) -> Option<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let lines = stream.by_ref().lines().map_while(Result::ok);
        let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
        let length = head.iter().find_map(|it| it.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or(0)];
        stream.read_exact(&mut body).ok()?;
        let Some(reply) = answer(&mut state.lock().unwrap(), head.first()?, &body) else {
            continue;
        };
        let reply = reply.to_string();
        write!(
            stream.get_mut(),
            "HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{reply}",
            reply.len()
        )
        .ok()?;
    }
}

struct Leader {
    process: Child,
    state: Arc<Mutex<State>>,
    _folder: tempfile::TempDir,
}

impl Leader {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let config = json!({
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test"}}],
            "clusters": [{"name": "test", "cluster": {"server": format!("http://{}", listener.local_addr().unwrap())}}],
        });
        let (folder, state) = (tempfile::tempdir().unwrap(), Arc::<Mutex<State>>::default());
        let (kubeconfig, shared) = (folder.path().join("kubeconfig"), state.clone());
        fs::write(&kubeconfig, config.to_string()).unwrap();
        spawn(move || {
            for stream in listener.incoming().flatten() {
                let state = shared.clone();
                spawn(move || serve(stream, &state));
            }
        });
        let process = Command::new(PROGRAM)
            .args(["operator", "--image", "none", "--health", "127.0.0.1:0"])
            .env_clear()
            .env("KUBECONFIG", kubeconfig)
            .stdin(Stdio::null())
            .spawn()
            .unwrap();
        let leader = Self { process, state, _folder: folder };
        wait_until("it has renewed its lease", || leader.state.lock().unwrap().version >= 3);
        leader
    }

    fn has_ended(&mut self) -> bool {
        self.process.try_wait().unwrap().is_some()
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[test]
fn a_leader_whose_renewals_hang_ends_before_its_lease_does() {
    let mut leader = Leader::start();
    let lease_ends = {
        let mut state = leader.state.lock().unwrap();
        state.hangs = true;
        let seconds = state.spec["leaseDurationSeconds"].as_u64().unwrap();
        state.written_at.unwrap() + Duration::from_secs(seconds)
    };
    wait_until("it has ended", || {
        let is_late = Instant::now() >= lease_ends;
        let has_ended = leader.has_ended();
        assert!(has_ended || !is_late, "it leads with no lease");
        has_ended
    });
}

#[test]
fn a_leader_whose_lease_is_taken_ends_and_leaves_it_alone() {
    let mut leader = Leader::start();
    leader.state.lock().unwrap().spec.insert("holderIdentity".into(), "another".into());
    wait_until("it has ended", || leader.has_ended());
    assert_eq!(leader.state.lock().unwrap().spec["holderIdentity"], "another");
}
