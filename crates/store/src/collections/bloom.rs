//! A scalable Bloom filter: layers of bits, each added when the one before has reached its capacity.
//!
//! Each layer has half the error rate of the one before, so together they stay under the rate that
//! was asked for. Bits are in blocks shared copy-on-write, and a new layer's are all one block of
//! zeros, so that reserving a large filter takes no time.
//!
//! Saved filters depend on `probes`: it must never change.

use std::f64::consts::LN_2;

use siphasher::sip128::SipHasher13;
use triomphe::Arc;

const BLOCK_BYTES: usize = 64 * 1024;
const MAX_BYTES: u64 = 1 << 30;
/// One probe halves the error rate, and a double ends near 2^-1022.
const MAX_PROBES: u64 = 1000;

#[derive(Clone, Debug)]
pub struct Bloom(Arc<Layers>);

#[derive(Clone, Debug)]
struct Layers {
    /// How many times larger each layer's capacity is, or 0 if there is only ever one.
    expansion: u64,
    /// Never empty.
    layers: Vec<Layer>,
}

#[derive(Clone, Debug)]
struct Layer {
    shape: LayerShape,
    blocks: Vec<Arc<Vec<u8>>>,
}

/// All there is to a layer except its bits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LayerShape {
    pub capacity: u64,
    pub items: u64,
    pub error_rate: f64,
    pub probes: u64,
    pub bytes: u64,
}

/// Why a filter takes no more items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Full {
    NotScaling,
    AtLimit,
}

impl LayerShape {
    fn new(capacity: u64, error_rate: f64) -> LayerShape {
        let probes = (-error_rate.log2()).ceil().max(1.0);
        // Exact for a whole number of probes, which the usual formula assumes away.
        let bits_per_item = -probes / (-(error_rate.log2() * LN_2 / probes).exp()).ln_1p();
        let bytes = ((capacity as f64 * bits_per_item / 64.0).ceil() * 8.0) as u64;
        LayerShape { capacity, items: 0, error_rate, probes: probes as u64, bytes }
    }

    fn is_sound(&self) -> bool {
        (1..=MAX_PROBES).contains(&self.probes)
            && (1..=MAX_BYTES).contains(&self.bytes)
            && (1..=MAX_BYTES * 64).contains(&self.capacity)
            && self.items <= self.capacity
            && self.error_rate > 0.0
            && self.error_rate < 1.0
    }
}

/// The block, the byte in it and the bit of each probe for an item with this hash.
fn probes(
    shape: LayerShape,
    (start, step): (u64, u64),
) -> impl Iterator<Item = (usize, usize, u8)> {
    (0..shape.probes).map(move |probe| {
        // Mixed, because probes at even steps would overlap too often in a small filter.
        let spread = start.wrapping_add(probe.wrapping_mul(step));
        let mixed = (spread ^ spread >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let bit = ((u128::from(mixed) * u128::from(shape.bytes * 8)) >> 64) as usize;
        (bit / 8 / BLOCK_BYTES, bit / 8 % BLOCK_BYTES, 1 << (bit % 8))
    })
}

/// Under a fixed key, because a replica must set the same bits.
fn hash(item: &[u8]) -> (u64, u64) {
    SipHasher13::new().hash(item).as_u64()
}

impl Layer {
    fn new(shape: LayerShape) -> Layer {
        let (whole, rest) =
            (shape.bytes as usize / BLOCK_BYTES, shape.bytes as usize % BLOCK_BYTES);
        let mut blocks = Vec::new();
        for (count, len) in [(whole, BLOCK_BYTES), (rest.min(1), rest)] {
            if count > 0 {
                blocks.resize(blocks.len() + count, Arc::new(vec![0; len]));
            }
        }
        Layer { shape, blocks }
    }

    fn contains(&self, hash: (u64, u64)) -> bool {
        probes(self.shape, hash).all(|(block, byte, bit)| self.blocks[block][byte] & bit != 0)
    }
}

impl Default for Bloom {
    fn default() -> Self {
        Bloom::new(Bloom::DEFAULT_CAPACITY, Bloom::DEFAULT_ERROR_RATE, Bloom::DEFAULT_EXPANSION)
            .expect("the defaults make a small filter")
    }
}

impl Bloom {
    pub const DEFAULT_CAPACITY: u64 = 100;
    pub const DEFAULT_ERROR_RATE: f64 = 0.01;
    pub const DEFAULT_EXPANSION: u64 = 2;

    /// Gives nothing for a filter over 1 GiB, or with terms that make no sense.
    pub fn new(capacity: u64, error_rate: f64, expansion: u64) -> Option<Bloom> {
        let first_rate = if expansion == 0 { error_rate } else { error_rate / 2.0 };
        Bloom::with_shapes(expansion, &[LayerShape::new(capacity, first_rate)])
    }

    /// A filter whose bits are all zero until `set_block` fills them.
    pub fn with_shapes(expansion: u64, shapes: &[LayerShape]) -> Option<Bloom> {
        let is_sound = (1..=MAX_PROBES as usize).contains(&shapes.len())
            && shapes.iter().all(LayerShape::is_sound)
            && shapes.iter().map(|shape| shape.bytes).sum::<u64>() <= MAX_BYTES;
        let layers = || shapes.iter().copied().map(Layer::new).collect();
        is_sound.then(|| Bloom(Arc::new(Layers { expansion, layers: layers() })))
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        self.contains_hash(hash(item))
    }

    fn contains_hash(&self, hash: (u64, u64)) -> bool {
        self.0.layers.iter().rev().any(|layer| layer.contains(hash))
    }

    /// Returns whether the item is new for certain.
    pub fn insert(&mut self, item: &[u8]) -> Result<bool, Full> {
        let hash = hash(item);
        if self.contains_hash(hash) {
            return Ok(false);
        }
        let added = self.layer_to_add()?;
        let layers = &mut Arc::make_mut(&mut self.0).layers;
        layers.extend(added.map(Layer::new));
        let Layer { shape, blocks } = layers.last_mut().expect("a filter has a layer");
        probes(*shape, hash)
            .for_each(|(block, byte, bit)| Arc::make_mut(&mut blocks[block])[byte] |= bit);
        shape.items += 1;
        Ok(true)
    }

    fn layer_to_add(&self) -> Result<Option<LayerShape>, Full> {
        let Some(last) = self.shapes().next_back().filter(|last| last.items == last.capacity)
        else {
            return Ok(None);
        };
        if self.expansion() == 0 {
            return Err(Full::NotScaling);
        }
        let next =
            LayerShape::new(last.capacity.saturating_mul(self.expansion()), last.error_rate / 2.0);
        let fits = next.is_sound()
            && self.shapes().len() < MAX_PROBES as usize
            && self.shapes().map(|shape| shape.bytes).sum::<u64>() + next.bytes <= MAX_BYTES;
        if fits { Ok(Some(next)) } else { Err(Full::AtLimit) }
    }

    pub fn expansion(&self) -> u64 {
        self.0.expansion
    }

    pub fn shapes(&self) -> impl DoubleEndedIterator<Item = LayerShape> + ExactSizeIterator {
        self.0.layers.iter().map(|layer| layer.shape)
    }

    /// The bits of every layer, in order.
    pub fn blocks(&self) -> impl Iterator<Item = &[u8]> {
        self.0.layers.iter().flat_map(|layer| &layer.blocks).map(|block| &block[..])
    }

    /// Returns whether there is such a block, of just that length.
    pub fn set_block(&mut self, index: usize, bits: Vec<u8>) -> bool {
        let mut blocks =
            Arc::make_mut(&mut self.0).layers.iter_mut().flat_map(|layer| &mut layer.blocks);
        let block = blocks.nth(index).filter(|block| block.len() == bits.len());
        block.map(|block| *block = Arc::new(bits)).is_some()
    }

    /// How many items were new when they were added.
    pub fn len(&self) -> usize {
        self.shapes().map(|shape| shape.items as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        "raw"
    }

    /// What the filter takes once all of its blocks have been written to.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Layers>()
            + self.shapes().map(|shape| size_of::<Layer>() + shape.bytes as usize).sum::<usize>()
    }
}
