//! Each folder in `tests/fixtures` holds files that one release wrote, and the answers that they
//! must give. Add a folder for a new format, and never change an old one.

use std::fs;
use std::path::Path;
use std::process::Command;

use redis::Value;

use crate::support::Server;

fn shown(value: &Value) -> String {
    match value {
        Value::Array(items) => items.iter().map(shown).collect::<Vec<_>>().join(" "),
        Value::BulkString(bytes) => String::from_utf8_lossy(bytes).into(),
        Value::Int(number) => number.to_string(),
        other => format!("{other:?}").to_lowercase(),
    }
}

#[test]
fn what_a_release_wrote_opens_whole() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let releases: Vec<_> =
        fs::read_dir(fixtures).unwrap().map(|entry| entry.unwrap().path()).collect();
    let releases: Vec<_> =
        releases.iter().filter(|path| path.join("answers.txt").exists()).collect();
    assert!(!releases.is_empty());
    for release in releases {
        for (file, arguments) in [("dump.rdb", ""), ("appendonlydir", "--appendonly yes")] {
            let mut server = Server::prepare(arguments);
            assert!(
                Command::new("cp")
                    .arg("-r")
                    .args([release.join(file), server.path(file)])
                    .status()
                    .unwrap()
                    .success()
            );
            server.run();
            let mut client = server.client();
            for line in fs::read_to_string(release.join("answers.txt")).unwrap().lines() {
                let (request, answer) = line.split_once(" => ").unwrap();
                assert_eq!(
                    shown(&client.ask(request)),
                    answer,
                    "{request} from {release:?}/{file}"
                );
            }
        }
    }
}
