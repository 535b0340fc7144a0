//! The command that lets a server start from a damaged AOF. Its image has no shell to run a tool in.

use serde_json::json;

const DIRECTIVE: &str = "aof-cut-damage-at";

/// A server's last words, with the command in place of the directive that they ask for.
pub fn with_command(words: String, namespace: &str, cluster: &str) -> String {
    let Some((before, place)) = words.rsplit_once(&format!("set {DIRECTIVE} ")) else {
        return words;
    };
    // A person will paste this into a shell, and the file's name comes from the volume.
    if !place.chars().all(|it| it.is_ascii_alphanumeric() || "._-:".contains(it)) {
        return words;
    }
    let patch = json!({"spec": {"config": {DIRECTIVE: place}}});
    format!(
        "{before}run: kubectl -n {namespace} patch rediscluster {cluster} --type merge -p '{patch}'"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_place_becomes_a_command() {
        let words = |place| format!("To start without 3 writes, set aof-cut-damage-at {place}");
        assert_eq!(
            with_command(words("a.aof:7"), "shop", "demo"),
            "To start without 3 writes, run: kubectl -n shop patch rediscluster demo --type merge \
             -p '{\"spec\":{\"config\":{\"aof-cut-damage-at\":\"a.aof:7\"}}}'"
        );
        assert_eq!(with_command(words("a';reboot:7"), "shop", "demo"), words("a';reboot:7"));
    }
}
