//! Users as they are declared in `redis.conf` or in an ACL file.

use std::collections::BTreeMap;

use redoubt_formats::text;

use super::User;
use crate::Error;
use crate::command::CommandTable;
use crate::config::Config;

#[derive(Default)]
pub struct Users(pub(super) BTreeMap<Vec<u8>, User>);

impl Users {
    /// Adds the user of one line, given the words after `user`.
    pub fn declare(
        &mut self,
        words: &[&[u8]],
        table: &CommandTable,
        config: &Config,
    ) -> Result<(), String> {
        let (name, rules) = words.split_first().ok_or("a user needs a name")?;
        let user =
            User::new(name, table, config)?.with_rules(rules.iter().copied(), table, config)?;
        match self.0.insert(name.to_vec(), user) {
            Some(_) => Err(format!("Duplicate user '{}' found", Error::excerpt(name))),
            None => Ok(()),
        }
    }

    /// Reads an ACL file. It has no quoting, since a password may hold quotes. The error starts with
    /// the line's number.
    pub fn parse(bytes: &[u8], table: &CommandTable, config: &Config) -> Result<Users, String> {
        let mut users = Users::default();
        for (index, line) in text::lines(&text::normalise(bytes)).enumerate() {
            let words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
            match &words.collect::<Vec<_>>()[..] {
                [] | [[b'#', ..], ..] => Ok(()),
                [keyword, rest @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                    users.declare(rest, table, config)
                }
                _ => Err("a line must start with the word 'user'".into()),
            }
            .map_err(|problem| format!("{}: {problem}", index + 1))?;
        }
        Ok(users)
    }
}

/// A user's line in an ACL file and in ACL LIST.
pub fn user_line(user: &User) -> Vec<u8> {
    user.words().join(&b' ')
}
