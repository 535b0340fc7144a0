//! Every kind of value that is not a string.

#[derive(Clone, Debug)]
pub enum Collection {}

impl Collection {
    /// The name that TYPE gives.
    pub fn type_name(&self) -> &'static str {
        match *self {}
    }
}
