//! From the command line and `redis.conf` to a configuration.

mod rewrite;
mod sentinel;

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context as _, Result, anyhow, bail};
use redoubt_engine::acl::Users;
use redoubt_engine::command::CommandTable;
use redoubt_engine::config::{Config, INERT, Setting};
use redoubt_engine::{REDIS_VERSION, glob};
use redoubt_formats::{conf, text};
use redoubt_sentinel::Sentinel;
pub use rewrite::{replace_file, rewrite};
pub use sentinel::store_sentinel;

use crate::VERSION;

const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_FILE_BYTES: u64 = 16 << 20;

const USAGE: &str = "\
Usage: redoubt server [FILE] [--DIRECTIVE VALUE...]...
       redoubt sentinel FILE [--DIRECTIVE VALUE...]...

Runs a Redis-compatible server, or a Sentinel. FILE is a redis.conf, or - for standard input.
Directives on the command line come after those in the file.

Examples:
  redoubt server --port 7000 --appendonly yes
  redoubt server /etc/redis/redis.conf --replicaof 127.0.0.1 6379";

pub enum Invocation {
    Print(String),
    Serve(Box<Settings>),
}

pub struct Settings {
    pub config: Config,
    /// The absolute path of the file that CONFIG REWRITE updates.
    pub file: Option<PathBuf>,
    pub commands: &'static CommandTable,
    /// Those of `user` lines.
    pub users: Users,
    /// With `--sentinel`, in the state that the file holds.
    pub sentinel: Option<Sentinel>,
}

impl Invocation {
    pub fn parse(arguments: Vec<OsString>) -> Result<Invocation> {
        let mut arguments: Vec<Vec<u8>> = arguments.into_iter().map(OsString::into_vec).collect();
        match arguments.first().map(Vec::as_slice) {
            Some(b"-h" | b"--help") => return Ok(Invocation::Print(USAGE.into())),
            Some(b"-v" | b"--version") => {
                return Ok(Invocation::Print(format!(
                    "Redis server v={REDIS_VERSION} (Redoubt {VERSION}) bits=64"
                )));
            }
            _ => {}
        }
        let is_sentinel =
            arguments.extract_if(.., |argument| argument == b"--sentinel").count() > 0;
        let mut reader = if is_sentinel { Reader::for_sentinel() } else { Reader::default() };
        let mut file = None;
        if arguments.first().is_some_and(|first| !first.starts_with(b"-")) {
            let path = std::path::absolute(OsString::from_vec(arguments.remove(0)))?;
            reader.read_file(&path, 0)?;
            file = Some(path);
        }
        if let Some(index) = [0, arguments.len().wrapping_sub(1)]
            .into_iter()
            .find(|&index| arguments.get(index).is_some_and(|argument| argument == b"-"))
        {
            arguments.remove(index);
            reader.read_text(&read_limited(io::stdin())?, "standard input", 0)?;
        }
        reader.place = "the command line".into();
        for words in group_options(arguments, file.is_some())? {
            reader
                .apply(&words, 0)
                .map_err(|problem| refusal("the command line", &words, &problem))?;
        }
        let state_file = Path::new(&reader.config.dir).join(&reader.config.sentinel_state_file);
        if is_sentinel && state_file.is_file() {
            reader.read_file(&state_file, 0)?;
        }
        let (commands, users) = reader.commands_and_users(is_sentinel)?;
        let sentinel = reader.sentinel(is_sentinel, file.is_some())?;
        let config = reader.config;
        if config.cluster_enabled && config.replicaof.is_some() {
            bail!("The replicaof directive is not allowed in cluster mode: use CLUSTER REPLICATE");
        }
        Ok(Invocation::Serve(Box::new(Settings { config, file, commands, users, sentinel })))
    }
}

/// Splits `--a 1 --b 2 3` into directives. The word after a name is a value, whatever it looks like.
/// After a file, the first name may lack its dashes.
fn group_options(arguments: Vec<Vec<u8>>, follows_file: bool) -> Result<Vec<Vec<Vec<u8>>>> {
    let mut directives: Vec<Vec<Vec<u8>>> = Vec::new();
    for argument in arguments {
        let awaits_value =
            directives.last().is_some_and(|words| words.len() == 1 && words[0] != b"save");
        match (argument.strip_prefix(b"--").filter(|_| !awaits_value), directives.last_mut()) {
            (Some(option), _) => {
                directives.push(conf::split_line(option).unwrap_or_else(|_| vec![option.to_vec()]))
            }
            (None, Some(words)) => words.push(argument),
            (None, None) if follows_file => directives.push(vec![argument]),
            (None, None) => {
                bail!(
                    "Unexpected argument '{}'.\n\n{USAGE}",
                    leading_name(&argument).escape_ascii()
                )
            }
        }
    }
    for words in directives.iter_mut().filter(|words| *words == &[b"save"]) {
        words.push(Vec::new());
    }
    Ok(directives)
}

pub fn read_limited(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 16 MiB"));
    }
    Ok(bytes)
}

/// Names each directive without effect that is set in `new` and was not in `old`. Redis's stock file sets about twenty,
/// so those with one reason share a line.
pub fn warn_of_inert(old: &Config, new: &Config) {
    for alike in INERT.chunk_by(|a, b| a.reason == b.reason) {
        let fresh = alike.iter().filter(|inert| new.has_inert(inert) && !old.has_inert(inert));
        let names = Vec::from_iter(fresh.map(|inert| inert.name));
        if !names.is_empty() {
            tracing::warn!("Setting {} has no effect. {}", names.join(", "), alike[0].reason);
        }
    }
}

fn refusal(place: &str, words: &[Vec<u8>], problem: &anyhow::Error) -> anyhow::Error {
    anyhow!("Bad configuration in {place}, at '{}': {problem:#}", without_secrets(words))
}

/// A bad line's words, up to where a password may begin. That can be in the first word, as in `--requirepass=x`, or
/// among another directive's values, as when `--port $PORT --requirepass x` has no `$PORT`.
fn without_secrets(words: &[Vec<u8>]) -> String {
    const MAX_VALUES: usize = 19;
    let Some((name, values)) = words.split_first() else { return String::new() };
    if Setting::named(name).is_none_or(Setting::is_secret) {
        return conf::quote_if_needed(leading_name(name));
    }
    let mut shown = conf::quote_if_needed(name);
    for value in values.iter().take(MAX_VALUES) {
        let option = leading_name(&value[value.iter().take_while(|byte| **byte == b'-').count()..]);
        if option == b"user" || Setting::named(option).is_some_and(Setting::is_secret) {
            return shown + " ...";
        }
        shown = format!("{shown} {}", redoubt_resp::words::quote(value));
    }
    shown
}

fn leading_name(word: &[u8]) -> &[u8] {
    word.split(|byte| b"=: ".contains(byte)).next().unwrap_or_default()
}

#[derive(Default)]
struct Reader {
    config: Config,
    /// The first `save` replaces the default, and later ones add to it.
    has_save_points: bool,
    /// The words after `user` and after `rename-command`, each with its place. They are read last,
    /// since directives further on bear on them.
    users: Vec<(String, Vec<Vec<u8>>)>,
    renames: Vec<(String, [Vec<u8>; 2])>,
    /// Likewise those after `sentinel`.
    sentinel_lines: Vec<(String, Vec<Vec<u8>>)>,
    /// The line that is being read.
    place: String,
}

impl Reader {
    fn commands_and_users(&self, is_sentinel: bool) -> Result<(&'static CommandTable, Users)> {
        let mut table = if is_sentinel {
            crate::commands::new_sentinel_table()
        } else {
            crate::commands::new_table()
        };
        for (place, [old, new]) in &self.renames {
            table
                .rename(old, new)
                .map_err(|problem| anyhow!("Bad configuration in {place}: {problem}"))?;
        }
        let mut users = Users::default();
        for (place, words) in &self.users {
            let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
            let declared = match self.config.aclfile.is_empty() {
                true => users.declare(&words, &table, &self.config),
                false => Err("users come from either `user` lines or an aclfile, not both".into()),
            };
            declared.map_err(|problem| anyhow!("Bad configuration in {place}: {problem}"))?;
        }
        Ok((Box::leak(Box::new(table)), users))
    }

    fn read_file(&mut self, path: &Path, depth: usize) -> Result<()> {
        let bytes = fs::File::open(path).and_then(read_limited);
        let bytes =
            bytes.with_context(|| format!("Cannot read the config file {}", path.display()))?;
        self.read_text(&bytes, &path.display().to_string(), depth)
    }

    fn read_text(&mut self, bytes: &[u8], name: &str, depth: usize) -> Result<()> {
        for (index, line) in text::lines(&text::normalise(bytes)).enumerate() {
            let place = || format!("{name}, line {}", index + 1);
            let words = conf::split_line(line)
                .map_err(|_| anyhow!("Bad configuration in {}: Unbalanced quotes", place()))?;
            self.place = place();
            self.apply(&words, depth).map_err(|problem| refusal(&place(), &words, &problem))?;
        }
        Ok(())
    }

    fn apply(&mut self, words: &[Vec<u8>], depth: usize) -> Result<()> {
        let Some((name, values)) = words.split_first() else { return Ok(()) };
        if let (true, [pattern]) = (name.eq_ignore_ascii_case(b"include"), values) {
            return self.include(Path::new(std::ffi::OsStr::from_bytes(pattern)), depth + 1);
        }
        match (&name.to_ascii_lowercase()[..], values) {
            (b"user", [_, ..]) => self.users.push((self.place.clone(), values.to_vec())),
            (b"sentinel", _) => self.sentinel_lines.push((self.place.clone(), values.to_vec())),
            (b"rename-command", [old, new]) => {
                self.renames.push((self.place.clone(), [old.clone(), new.clone()]))
            }
            (b"user" | b"rename-command" | b"include", _) => bail!("wrong number of arguments"),
            (b"loadmodule", _) => bail!("Redoubt does not load modules"),
            (b"tls-key-file-pass" | b"tls-client-key-file-pass", _) => {
                bail!("Redoubt does not read encrypted keys: decrypt it with `openssl pkey`")
            }
            _ => return self.set(name, values),
        }
        Ok(())
    }

    fn set(&mut self, name: &[u8], values: &[Vec<u8>]) -> Result<()> {
        let setting = Setting::named(name).with_context(|| {
            format!("unknown directive; the nearest known one is '{}'", Setting::nearest_name(name))
        })?;
        let may_be_bare = setting.name() == "save" || setting.name().starts_with("shutdown-on-");
        let lacks_value = values.is_empty() && !may_be_bare;
        if lacks_value || (values.len() > 1 && !setting.has_many_words()) {
            bail!("wrong number of arguments");
        }
        let mut value = values.join(&b' ');
        if setting.name() == "save"
            && std::mem::replace(&mut self.has_save_points, true)
            && !value.is_empty()
        {
            value = [self.config.get(setting), value].join(&b' ');
        }
        self.config.set(setting, &value).map_err(anyhow::Error::msg)
    }

    /// A relative path starts at the `dir` that has been set so far. The file's name may be a pattern.
    fn include(&mut self, path: &Path, depth: usize) -> Result<()> {
        if depth > MAX_INCLUDE_DEPTH {
            bail!("includes nest more than {MAX_INCLUDE_DEPTH} deep; does a file include itself?");
        }
        let path = Path::new(&self.config.dir).join(path);
        let pattern = path.file_name().unwrap_or_default().as_bytes();
        if !pattern.iter().any(|byte| b"*?[".contains(byte)) {
            return self.read_file(&path, depth);
        }
        let entries = fs::read_dir(path.parent().unwrap_or(&path)).into_iter().flatten().flatten();
        let matching = entries.filter(|entry| glob::matches(pattern, entry.file_name().as_bytes()));
        let mut paths: Vec<_> = matching.map(|entry| entry.path()).collect();
        paths.sort();
        paths.iter().try_for_each(|path| self.read_file(path, depth))
    }
}
