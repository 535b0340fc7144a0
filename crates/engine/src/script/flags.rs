//! What a script declares about itself, so that it can be refused before it starts.

use bitflags::bitflags;

use crate::command::{Flags, GROWS, MAY_REPLICATE, STALE_OK, WRITE};
use crate::{Error, Result};

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

fn wire_name(constant: &str) -> String {
    constant.to_ascii_lowercase().replace('_', "-")
}

impl ScriptFlags {
    pub fn named(name: &[u8]) -> Option<ScriptFlags> {
        let mut all = ScriptFlags::all().iter_names();
        all.find(|(constant, _)| wire_name(constant).as_bytes() == name).map(|(_, flag)| flag)
    }

    pub fn names(self) -> Vec<String> {
        self.iter_names().map(|(constant, _)| wire_name(constant)).collect()
    }

    /// The flags by which the command that runs this script is admitted.
    pub fn applied_to(self, command: Flags) -> Flags {
        let when = |holds: bool, flag: Flags| if holds { flag } else { 0 };
        command & !(STALE_OK | MAY_REPLICATE)
            | when(!self.contains(Self::NO_WRITES), WRITE)
            | when(!self.intersects(Self::NO_WRITES | Self::ALLOW_OOM), GROWS)
            | when(self.contains(Self::ALLOW_STALE), STALE_OK)
    }

    /// A script's flags, if it starts with `#!`, and its code.
    pub fn of_script(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8])> {
        if !source.starts_with(b"#!") {
            return Ok((None, source));
        }
        let Shebang { engine, options, code } =
            Shebang::parse(source).ok_or(Error::fixed("ERR Invalid script shebang"))?;
        if engine != b"lua" {
            let engine = Error::excerpt(&engine);
            return Err(Error::new(format_args!(
                "Unexpected engine in script shebang: #!{engine}"
            )));
        }
        let refusal = |problem: &str, word: &[u8]| {
            Error::new(format_args!("{problem}: {}", Error::excerpt(word)))
        };
        let mut flags = ScriptFlags::empty();
        for option in &options {
            let names = option.strip_prefix(b"flags=");
            let names = names.ok_or_else(|| refusal("Unknown lua shebang option", option))?;
            for name in names.split(|byte| *byte == b',').filter(|_| !names.is_empty()) {
                flags |= ScriptFlags::named(name)
                    .ok_or_else(|| refusal("Unexpected flag in script shebang", name))?;
            }
        }
        Ok((Some(flags), code))
    }
}

pub(super) struct Shebang<'a> {
    pub engine: Vec<u8>,
    pub options: Vec<Vec<u8>>,
    /// It starts with the first line's end, so that errors name the right line.
    pub code: &'a [u8],
}

impl<'a> Shebang<'a> {
    pub fn parse(source: &'a [u8]) -> Option<Shebang<'a>> {
        let (line, code) = source.split_at(source.iter().position(|byte| *byte == b'\n')?);
        let mut words = redoubt_resp::words::split(line).ok()?.into_iter();
        let engine = words.next()?.strip_prefix(b"#!")?.to_vec();
        Some(Shebang { engine, options: words.collect(), code })
    }
}
