//! Requests, AOF logs, manifests and `redis.conf`.

use redoubt_engine::config::{Config, Setting};
use redoubt_formats::aof::{LogReader, Manifest, Record};
use redoubt_formats::{conf, text};
use redoubt_resp::{Limits, OwnedRequest, Parsed, Parser, Request};

/// The requests in `input` when it arrives `step` bytes at a time, and whether it is malformed.
fn parse(input: &[u8], step: usize) -> (Vec<OwnedRequest>, bool) {
    let (mut parser, mut requests, mut start) = (Parser::default(), Vec::new(), 0);
    for arrived in (step..input.len()).step_by(step).chain([input.len()]) {
        loop {
            let (input, mut spans) = (&input[..arrived], Vec::new());
            let (request, end) = match parser.parse(input, start, Limits::WIDEST, &mut spans) {
                Ok(Parsed::Array { end }) => (Request::new(input, &spans).to_owned(), end),
                Ok(Parsed::Inline { end, request }) => (request, end),
                Ok(Parsed::Incomplete) => break,
                Err(_) => return (requests, true),
            };
            requests.push(request);
            start = end;
        }
    }
    (requests, false)
}

/// Input means the same however it is cut up.
pub fn requests(input: &[u8]) {
    let whole = parse(input, input.len().max(1));
    assert_eq!(parse(input, 1), whole);
    assert_eq!(parse(input, 7), whole);
}

pub fn request_seeds() -> Vec<Vec<u8>> {
    let set = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$12\r\ntwo\r\nlines..\r\n";
    vec![
        format!("#TS:1\r\n{set}*1\r\n$5\r\nMULTI\r\n{set}*1\r\n$4\r\nEXEC\r\n").into(),
        format!("{set}set \"a\\x41 b\" 'it\\'s'\r\n*0\r\n*-1\r\nPING\n").into(),
    ]
}

fn read_log(log: &[u8]) -> Option<usize> {
    let mut reader = LogReader::new(log, 0);
    while !matches!(reader.read().ok()?, Record::End(_)) {}
    Some(reader.whole_len() as usize)
}

/// What a repair would keep of a log is whole.
pub fn log(input: &[u8]) {
    if let Some(whole_len) = read_log(input) {
        assert_eq!(read_log(&input[..whole_len]), Some(whole_len));
    }
}

/// A manifest names no file outside its folder, and is written as it was read.
pub fn manifest(input: &[u8]) {
    let Ok(manifest) = Manifest::parse(input) else { return };
    for part in manifest.parts().chain(&manifest.history) {
        assert!(!part.name.contains('/') && part.name != "..");
    }
    assert_eq!(Manifest::parse(manifest.to_string().as_bytes()), Ok(manifest));
}

pub fn manifest_seeds() -> Vec<Vec<u8>> {
    vec![b"file \"a b\" seq 1 type b\nfile c seq 1 type h\r\n#x\nfile d seq 2 type i x 0\n".into()]
}

/// Every value that is accepted can be shown, quoted and set again.
pub fn config(input: &[u8]) {
    let mut config = Config::default();
    for line in text::lines(&text::normalise(input)) {
        let words = conf::split_line(line).unwrap_or_default();
        let Some((name, values)) = words.split_first() else { continue };
        let Some(setting) = Setting::named(name) else { continue };
        if config.set(setting, &values.join(&b' ')).is_ok() {
            let shown = config.get(setting);
            let line = format!("{} {}", setting.name(), conf::quote_if_needed(&shown));
            let words = conf::split_line(line.as_bytes());
            assert_eq!(words, Ok(vec![setting.name().into(), shown.clone()]));
            assert_eq!(config.set(setting, &shown), Ok(()), "{line}");
            assert_eq!(config.get(setting), shown, "{line}");
        }
    }
}

pub fn config_seeds() -> Vec<Vec<u8>> {
    let defaults = Config::default();
    let line = |setting: Setting| [setting.name().as_bytes(), &defaults.get(setting)].join(&b' ');
    let unusual =
        b"\xef\xbb\xbfslaveof ::1 7000\r\nmaxmemory '1gb' # note\rnotify-keyspace-events KEA";
    Setting::all().map(line).chain([unusual.into()]).collect()
}
