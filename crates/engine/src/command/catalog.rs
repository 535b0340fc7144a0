//! All commands of a server, looked up by name.

use redoubt_resp::Request;

use super::flags::{ADMIN, BLOCKING, Category, FAST, Flags, PUBSUB, READ, WRITE};
use super::keys::{Access, KeyPlaces};
use super::spec::Spec;

const BUCKETS: usize = 2048;

/// A command with all that follows from its declaration.
pub struct Registered {
    /// Counted from 0 over commands and subcommands.
    pub id: usize,
    /// The id that its calls are counted under. Redis counts all of DEBUG as one command.
    pub stats_id: usize,
    /// As in `get` or `client|list`.
    pub full_name: String,
    /// What requests call it, in lower case. `rename-command` changes that.
    called: Box<[u8]>,
    digest: u64,
    pub group: &'static str,
    pub categories: Category,
    pub subcommands: Vec<Registered>,
    pub flags: Flags,
    pub declared: &'static Spec,
    /// How many words name it.
    pub(crate) name_words: usize,
    /// The index of its first key, where that is the same in every request.
    pub(crate) first_key: Option<usize>,
    /// That key is the only one.
    pub(crate) single_key: bool,
    /// It works on the elements of a collection.
    pub(crate) reaches_inside: bool,
}

impl Registered {
    pub(super) fn new(
        id: usize,
        parent: Option<&str>,
        declared: &'static Spec,
        (group, category): (&'static str, Category),
    ) -> Registered {
        let mut categories = declared.extra_categories | category;
        for (flag, implied) in [
            (WRITE, Category::WRITE),
            (READ, Category::READ),
            (ADMIN, Category::ADMIN | Category::DANGEROUS),
            (PUBSUB, Category::PUBSUB),
            (BLOCKING, Category::BLOCKING),
        ] {
            if declared.flags & flag != 0 {
                categories |= implied;
            }
        }
        categories |= if declared.flags & FAST != 0 { Category::FAST } else { Category::SLOW };
        if category == Category::SCRIPTING {
            categories -= Category::READ;
        }
        let (first_key, single_key) = match declared.keys.first().map(|spec| spec.places) {
            Some(KeyPlaces::Range { first, last, .. }) => {
                (Some(first), declared.keys.len() == 1 && last == first as isize)
            }
            _ => (None, false),
        };
        Registered {
            id,
            stats_id: id,
            full_name: parent
                .map_or(declared.name.into(), |parent| format!("{parent}|{}", declared.name)),
            called: declared.name.as_bytes().into(),
            digest: digest_of(declared.name.as_bytes()),
            group,
            categories,
            subcommands: Vec::new(),
            flags: declared.flags,
            declared,
            name_words: 1 + usize::from(parent.is_some()),
            first_key,
            single_key,
            reaches_inside: declared.member_at.is_some()
                || category.intersects(
                    Category::LIST | Category::HASH | Category::SET | Category::SORTEDSET,
                ),
        }
    }

    #[inline]
    pub fn has(&self, any_of: Flags) -> bool {
        self.flags & any_of != 0
    }

    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let arity = self.declared.arity;
        if arity < 0 { words >= arity.unsigned_abs() as usize } else { words == arity as usize }
    }

    pub fn only_holds_subcommands(&self) -> bool {
        !self.subcommands.is_empty() && !self.accepts(1)
    }

    pub fn subcommand(&self, name: &[u8]) -> Option<&Registered> {
        self.subcommands
            .iter()
            .find(|subcommand| name.eq_ignore_ascii_case(subcommand.declared.name.as_bytes()))
    }

    /// Visits the keys and shard channels of `request`.
    pub fn for_each_key<'a>(&self, request: Request<'a>, mut visit: impl FnMut(&'a [u8], Access)) {
        for spec in self.declared.keys {
            spec.for_each(request, |key| visit(key, spec.access));
        }
    }

    /// Like `for_each_key`, but narrows the access where the request's options decide it.
    pub fn for_each_key_as_used<'a>(
        &self,
        request: Request<'a>,
        mut visit: impl FnMut(&'a [u8], Access),
    ) {
        let has = |first: usize, options: &[&str]| {
            let is_option =
                |word: &[u8]| options.iter().any(|o| word.eq_ignore_ascii_case(o.as_bytes()));
            request.iter().skip(first).any(is_option)
        };
        let used = match &self.full_name[..] {
            "set" if has(3, &["GET", "IFEQ", "IFNE", "IFDEQ", "IFDNE"]) => Some(Access::EDITS),
            "set" => Some(Access::OVERWRITES),
            "delex" if request.len() > 2 => Some(Access::POPS),
            "bitfield" if !has(2, &["SET", "INCRBY"]) => Some(Access::READS),
            _ => None,
        };
        self.for_each_key(request, |key, declared| visit(key, used.unwrap_or(declared)));
    }
}

pub struct Catalog {
    commands: Vec<Registered>,
    /// Open addressing. Each holds an index into `commands`, or one past its end.
    buckets: Box<[u16; BUCKETS]>,
    id_count: usize,
}

impl Catalog {
    pub(super) fn new(commands: Vec<Registered>, id_count: usize) -> Catalog {
        Catalog { buckets: index_by_name(&commands), commands, id_count }
    }

    /// An empty new name takes the command away.
    pub fn rename(&mut self, old: &[u8], new: &[u8]) -> Result<(), &'static str> {
        let id = self.get(old).ok_or("No such command in rename-command")?.id;
        if self.get(new).is_some_and(|taken| taken.id != id) {
            return Err("Target command name already exists");
        }
        for command in self.commands.iter_mut().filter(|command| command.id == id) {
            command.called = new.to_ascii_lowercase().into();
            command.digest = digest_of(new);
        }
        self.buckets = index_by_name(&self.commands);
        Ok(())
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&Registered> {
        let digest = digest_of(name);
        let mut bucket = bucket_of(digest);
        loop {
            let command = self.commands.get(self.buckets[bucket] as usize)?;
            if command.digest == digest
                && command.called.len() == name.len()
                && (name.len() <= 8 || name.eq_ignore_ascii_case(&command.called))
            {
                return Some(command);
            }
            bucket = (bucket + 1) % BUCKETS;
        }
    }

    /// The command or subcommand that `request` names.
    #[inline]
    pub fn resolve(&self, request: Request) -> Option<&Registered> {
        let command = self.get(request.get(0)?)?;
        if command.subcommands.is_empty() {
            return Some(command);
        }
        request.get(1).map_or(Some(command), |name| command.subcommand(name))
    }

    /// Finds `get` or `client|list`.
    pub fn by_full_name(&self, name: &[u8]) -> Option<&Registered> {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let first = parts.next()?;
        let command = self
            .commands
            .iter()
            .find(|known| first.eq_ignore_ascii_case(known.full_name.as_bytes()))?;
        parts.next().map_or(Some(command), |name| command.subcommand(name))
    }

    /// Sorted by name.
    pub fn top_level(&self) -> &[Registered] {
        &self.commands
    }

    /// Each command, followed by its subcommands.
    pub fn all(&self) -> impl Iterator<Item = &Registered> {
        self.commands
            .iter()
            .flat_map(|command| std::iter::once(command).chain(&command.subcommands))
    }

    pub fn id_count(&self) -> usize {
        self.id_count
    }
}

fn index_by_name(commands: &[Registered]) -> Box<[u16; BUCKETS]> {
    let mut buckets = Box::new([u16::MAX; BUCKETS]);
    for (index, command) in
        commands.iter().enumerate().filter(|(_, command)| !command.called.is_empty())
    {
        let mut bucket = bucket_of(command.digest);
        while buckets[bucket] != u16::MAX {
            bucket = (bucket + 1) % BUCKETS;
        }
        buckets[bucket] = index as u16;
    }
    buckets
}

/// Both ends of a name in lower case. It tells apart all names of one length, up to eight bytes.
#[inline]
fn digest_of(name: &[u8]) -> u64 {
    let word = match (name.first_chunk().zip(name.last_chunk()), name) {
        (Some((first, last)), _) => {
            u64::from(u32::from_le_bytes(*first)) << 32 | u64::from(u32::from_le_bytes(*last))
        }
        (None, [first, .., last]) => {
            u64::from(*first) << 16 | u64::from(name[1]) << 8 | u64::from(*last)
        }
        (None, _) => name.first().copied().map_or(0, u64::from),
    };
    // Each sum carries into a byte's top bit if the byte is past that letter.
    let each = |byte| u64::from_le_bytes([byte; 8]);
    let ascii = word & each(0x7f);
    let capitals = (ascii + each(0x80 - b'A')) & !(ascii + each(0x7f - b'Z')) & !word & each(0x80);
    word | capitals >> 2
}

#[inline]
fn bucket_of(digest: u64) -> usize {
    (digest.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as usize % BUCKETS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_names_have_one_digest_only_if_they_differ_in_case_alone() {
        for len in 1..=8 {
            for (place, byte) in (0..len).flat_map(|place| (0..=255).map(move |it| (place, it))) {
                let mut names = [byte, byte ^ 0x20, byte ^ 0x80].map(|byte: u8| {
                    let mut name = b"aZ@[`{_z"[..len].to_vec();
                    name[place] = byte;
                    name
                });
                let first = std::mem::take(&mut names[0]);
                for other in &names[1..] {
                    assert_eq!(
                        digest_of(&first) == digest_of(other),
                        first.eq_ignore_ascii_case(other)
                    );
                }
            }
        }
    }
}
