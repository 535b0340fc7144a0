//! A table whose keys are never mistaken for those of a later entry in the same place.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub index: u32,
    serial: u32,
}

impl Key {
    pub fn number(self) -> usize {
        self.serial as usize
    }
}

pub struct Slab<T> {
    entries: Vec<Option<(Key, T)>>,
    free: Vec<u32>,
    last_serial: u32,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Slab { entries: Vec::new(), free: Vec::new(), last_serial: 0 }
    }
}

impl<T> Slab<T> {
    pub fn insert(&mut self, value: T) -> (Key, &mut T) {
        let index = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() as u32 - 1
        });
        self.last_serial = self.last_serial.wrapping_add(1);
        let key = Key { index, serial: self.last_serial };
        (key, &mut self.entries[index as usize].insert((key, value)).1)
    }

    #[inline]
    pub fn at(&mut self, index: usize) -> Option<(Key, &mut T)> {
        self.entries.get_mut(index)?.as_mut().map(|(key, value)| (*key, value))
    }

    #[inline]
    pub fn get(&mut self, key: Key) -> Option<&mut T> {
        self.at(key.index as usize).filter(|(found, _)| *found == key).map(|(_, value)| value)
    }

    pub fn remove(&mut self, key: Key) -> Option<T> {
        let (_, value) = self.entries[key.index as usize].take_if(|(found, _)| *found == key)?;
        self.free.push(key.index);
        Some(value)
    }

    pub fn keys(&self) -> Vec<Key> {
        self.entries.iter().flatten().map(|(key, _)| *key).collect()
    }

    pub fn count(&self) -> usize {
        self.entries.len() - self.free.len()
    }
}
