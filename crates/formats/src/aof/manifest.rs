//! Lines of `file NAME seq NUMBER type b|i|h`: the base, the logs after it, and history to delete.

use std::fmt;

use redoubt_resp::words;

use crate::{conf, text};

const MAX_LINE_BYTES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    pub logs: Vec<Part>,
    /// Files that a rewrite has replaced.
    pub history: Vec<Part>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct ManifestError {
    pub line: usize,
    pub problem: &'static str,
}

impl Manifest {
    pub fn parse(bytes: &[u8]) -> Result<Manifest, ManifestError> {
        let mut manifest = Manifest::default();
        let text = text::normalise(bytes);
        // A blank line before the end may be one that was lost.
        for (index, line) in text::lines(text.trim_ascii_end()).enumerate() {
            if !line.starts_with(b"#") && !text.trim_ascii().is_empty() {
                manifest.add(line).map_err(|problem| ManifestError { line: index + 1, problem })?;
            }
        }
        if manifest.parts().next().is_none() {
            return Err(ManifestError { line: 1, problem: "Found an empty AOF manifest" });
        }
        Ok(manifest)
    }

    fn add(&mut self, line: &[u8]) -> Result<(), &'static str> {
        const MALFORMED: &str = "Invalid AOF manifest file format";
        if line.len() > MAX_LINE_BYTES {
            return Err("The AOF manifest file contains too long line");
        }
        let words = words::split(line).map_err(|_| MALFORMED)?;
        let (pairs, []) = words.as_chunks() else { return Err(MALFORMED) };
        let field = |name: &str| {
            let pair = pairs.iter().find(|[key, _]| key.eq_ignore_ascii_case(name.as_bytes()));
            pair.and_then(|[_, value]| str::from_utf8(value).ok()).ok_or(MALFORMED)
        };
        let sequence: i64 =
            field("seq")?.parse().ok().filter(|sequence| *sequence > 0).ok_or(MALFORMED)?;
        let part = Part { name: field("file")?.into(), sequence: sequence as u64 };
        if matches!(&part.name[..], "" | "." | "..") || part.name.contains(['/', '\\']) {
            return Err("File can't be a path, just a filename");
        }
        match field("type")? {
            "b" if self.base.is_some() => return Err("Found duplicate base file information"),
            "b" => self.base = Some(part),
            "i" if self.logs.last().is_some_and(|last| last.sequence >= part.sequence) => {
                return Err("Found a non-monotonic sequence number");
            }
            "i" => self.logs.push(part),
            "h" => self.history.push(part),
            _ => return Err("Unknown AOF file type"),
        }
        Ok(())
    }

    /// The files that hold the data, in the order in which they are loaded.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.logs)
    }
}

impl fmt::Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for (parts, kind) in [(self.base.as_slice(), 'b'), (&self.history, 'h'), (&self.logs, 'i')]
        {
            for Part { name, sequence } in parts {
                writeln!(
                    f,
                    "file {} seq {sequence} type {kind}",
                    conf::quote_if_needed(name.as_bytes())
                )?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_is_written_as_it_was_read() {
        let text = "file \"a b.1.base.rdb\" seq 1 type b\nfile old seq 1 type h\nfile a.2.incr.aof seq 2 type i\n";
        assert_eq!(Manifest::parse(text.as_bytes()).unwrap().to_string(), text);
    }

    #[test]
    fn fields_that_newer_servers_add_are_passed_over() {
        let manifest = Manifest::parse(b"# note\r\nfile a seq 3 type i startoffset 0\r\n").unwrap();
        assert_eq!(manifest.logs, [Part { name: "a".into(), sequence: 3 }]);
    }

    #[test]
    fn a_damaged_manifest_is_refused_with_its_line() {
        for bad in [
            "file ../x seq 2 type i",
            "file b seq 1 type i",
            "file b seq x type i",
            "file b seq 2",
            "file b seq 2 type z",
        ] {
            let text = format!("file a seq 1 type i\n{bad}\n");
            assert_eq!(Manifest::parse(text.as_bytes()).unwrap_err().line, 2, "{bad}");
        }
        assert!(Manifest::parse(b"").is_err());
    }
}
