//! What a key holds, owned or borrowed.

use crate::collections::{Collection, Kind};

#[derive(Clone, Debug)]
pub enum Value {
    String(Vec<u8>),
    Collection(Collection),
}

#[derive(Clone, Copy, Debug)]
pub enum ValueRef<'a> {
    String(&'a [u8]),
    Collection(&'a Collection),
}

impl Value {
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Value::String(bytes) => ValueRef::String(bytes),
            Value::Collection(collection) => ValueRef::Collection(collection),
        }
    }
}

impl<'a> ValueRef<'a> {
    #[inline]
    pub fn as_kind<T: Kind>(self) -> Option<&'a T> {
        if let ValueRef::Collection(collection) = self { T::of(collection) } else { None }
    }

    /// Copies a string, and shares a large collection's chunks.
    pub fn to_owned(self) -> Value {
        match self {
            ValueRef::String(bytes) => Value::String(bytes.to_vec()),
            ValueRef::Collection(collection) => Value::Collection(collection.clone()),
        }
    }

    /// The name that TYPE gives.
    pub fn type_name(self) -> &'static str {
        match self {
            ValueRef::String(_) => "string",
            ValueRef::Collection(collection) => collection.type_name(),
        }
    }
}
