//! Writes as the AOF and replicas get them: commands that do the same thing whenever they are run.

use std::ops::Range;

use redoubt_resp::encode_request;

/// Where an effect goes. A published message, for one, goes only to replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Audience {
    pub aof: bool,
    pub replicas: bool,
}

impl Audience {
    pub const ALL: Audience = Audience { aof: true, replicas: true };
}

impl Default for Audience {
    fn default() -> Audience {
        Audience::ALL
    }
}

/// One encoded command.
#[derive(Clone, Copy, Debug)]
pub struct Effect<'a> {
    pub bytes: &'a [u8],
    /// The database that must be selected for it. EXEC needs none.
    pub database: Option<usize>,
    /// The slot of its keys, in a cluster.
    pub slot: Option<u16>,
    pub audience: Audience,
}

impl Effect<'_> {
    /// Appends the command to a stream, after a SELECT if the stream has another database selected.
    #[inline]
    pub fn append_to(&self, selected: &mut Option<usize>, mut append: impl FnMut(&[u8])) {
        if let Some(database) = self.database
            && selected.replace(database) != Some(database)
        {
            let mut select = Vec::new();
            encode_request(&mut select, ["SELECT", itoa::Buffer::new().format(database)]);
            append(&select);
        }
        append(self.bytes);
    }
}

#[derive(Clone)]
struct Stored {
    bytes: Range<usize>,
    database: Option<u32>,
    slot: Option<u16>,
    audience: Audience,
}

#[derive(Default)]
pub struct Effects {
    /// The host sets this while anything reads the effects.
    pub wanted: bool,
    /// A script can narrow it.
    pub(crate) audience: Audience,
    bytes: Vec<u8>,
    stored: Vec<Stored>,
    /// The effects from here on belong to a command that has not ended.
    unit_start: usize,
}

impl Effects {
    #[inline]
    pub(crate) fn push<T: AsRef<[u8]>>(
        &mut self,
        database: usize,
        slot: Option<u16>,
        words: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    ) {
        self.push_encoded(database, slot, |bytes| encode_request(bytes, words));
    }

    #[inline]
    pub(crate) fn push_encoded(
        &mut self,
        database: usize,
        slot: Option<u16>,
        encode: impl FnOnce(&mut Vec<u8>),
    ) {
        if self.wanted {
            let start = self.bytes.len();
            encode(&mut self.bytes);
            let (bytes, database) = (start..self.bytes.len(), Some(database as u32));
            self.stored.push(Stored { bytes, database, slot, audience: self.audience });
        }
    }

    pub(crate) fn push_message(&mut self, database: usize, words: [&[u8]; 3]) {
        self.push(database, None, words);
        if let Some(last) = self.stored.last_mut().filter(|_| self.wanted) {
            last.audience.aof = false;
        }
    }

    /// Ends a command. Several effects are wrapped in a transaction, so that all apply or none.
    #[inline]
    pub(crate) fn end_unit(&mut self) {
        if self.stored.len() > self.unit_start + 1 {
            self.wrap_unit();
        }
        self.unit_start = self.stored.len();
    }

    /// Forgets the effects of the command that has not ended.
    pub(crate) fn discard_unit(&mut self) {
        self.stored.truncate(self.unit_start);
    }

    fn wrap_unit(&mut self) {
        let unit = &self.stored[self.unit_start..];
        let slot = unit.iter().find_map(|effect| effect.slot);
        let audience = Audience {
            aof: unit.iter().any(|effect| effect.audience.aof),
            replicas: unit.iter().any(|effect| effect.audience.replicas),
        };
        for (word, index, database) in
            [("EXEC", self.stored.len(), None), ("MULTI", self.unit_start, unit[0].database)]
        {
            let start = self.bytes.len();
            encode_request(&mut self.bytes, [word]);
            self.stored
                .insert(index, Stored { bytes: start..self.bytes.len(), database, slot, audience });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.unit_start == 0
    }

    pub fn byte_len(&self) -> usize {
        self.bytes.len()
    }

    /// Hands over the effects of all commands that have ended, in order.
    pub fn drain(&mut self, mut take: impl FnMut(Effect)) {
        const KEPT_CAPACITY_BYTES: usize = 1 << 20;
        for Stored { bytes, database, slot, audience } in self.stored.drain(..self.unit_start) {
            take(Effect {
                bytes: &self.bytes[bytes],
                database: database.map(|index| index as usize),
                slot,
                audience,
            });
        }
        self.unit_start = 0;
        if self.stored.is_empty() {
            self.bytes.clear();
            self.bytes.shrink_to(KEPT_CAPACITY_BYTES);
            self.stored.shrink_to(KEPT_CAPACITY_BYTES / size_of::<Stored>());
        }
    }
}
