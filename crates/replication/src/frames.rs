//! A full sync between two Redoubt servers, which carries the stream beside the snapshot.
//!
//! Redis holds the stream on the primary until the snapshot is through, and gives up if it grows
//! too long. Here a replica that announces [`CAPABILITY`] is sent [`OPENING`] in place of the
//! snapshot's length, and then frames: a kind, a 32-bit big-endian length, and that many bytes.
//! After the `End` frame the stream goes on unframed.

pub const CAPABILITY: &str = "redoubt-frames";
pub const OPENING: &str = "$FRAMES";
pub const HEADER_BYTES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    Snapshot = b'S',
    Stream = b'W',
    End = b'E',
}

pub fn header(kind: Kind, len: u32) -> [u8; HEADER_BYTES] {
    let [a, b, c, d] = len.to_be_bytes();
    [kind as u8, a, b, c, d]
}

pub fn parse_header([kind, len @ ..]: [u8; HEADER_BYTES]) -> Option<(Kind, u32)> {
    let kind =
        [Kind::Snapshot, Kind::Stream, Kind::End].into_iter().find(|known| *known as u8 == kind)?;
    Some((kind, u32::from_be_bytes(len)))
}
