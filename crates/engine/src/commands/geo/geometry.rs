//! Points on a sphere, and the 52-bit geohashes that stand for them as sorted-set scores.

use std::f64::consts::PI;
use std::ops::Range;

const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
/// Where the Web Mercator map ends.
const MAX_LATITUDE: f64 = 85.051_128_78;
const MAX_LONGITUDE: f64 = 180.0;
const AXIS_BITS: u32 = 26;
const AXIS_CELLS: f64 = (1u64 << AXIS_BITS) as f64;
/// A search uses the smallest cells of which this many cover its area along each axis.
const MAX_CELLS_ACROSS: i64 = 4;

/// In degrees.
#[derive(Clone, Copy)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// The cell along an axis from `-limit` to `limit`.
fn cell(degrees: f64, limit: f64) -> i64 {
    ((degrees + limit) / (2.0 * limit) * AXIS_CELLS).floor() as i64
}

fn cell_centre(cell: u64, limit: f64) -> f64 {
    let edge = |cell: u64| -limit + cell as f64 / AXIS_CELLS * (2.0 * limit);
    ((edge(cell) + edge(cell + 1)) / 2.0).clamp(-limit, limit)
}

/// Longitude takes the odd bits, and latitude the even ones.
fn interleave(x: i64, y: i64) -> u64 {
    (0..=AXIS_BITS).fold(0, |hash, bit| {
        hash | (x as u64 >> bit & 1) << (2 * bit + 1) | (y as u64 >> bit & 1) << (2 * bit)
    })
}

fn even_bits(mut bits: u64) -> u64 {
    bits &= 0x5555_5555_5555_5555;
    let masks = [
        0x3333_3333_3333_3333,
        0x0f0f_0f0f_0f0f_0f0f,
        0x00ff_00ff_00ff_00ff,
        0x0000_ffff_0000_ffff,
        0xffff_ffff,
    ];
    masks
        .into_iter()
        .enumerate()
        .fold(bits, |bits, (round, mask)| (bits | bits >> (1 << round)) & mask)
}

impl Point {
    pub fn is_on_the_map(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    pub fn score(self) -> f64 {
        interleave(cell(self.longitude, MAX_LONGITUDE), cell(self.latitude, MAX_LATITUDE)) as f64
    }

    pub fn from_score(score: f64) -> Point {
        let hash = score as u64;
        Point {
            longitude: cell_centre(even_bits(hash >> 1), MAX_LONGITUDE),
            latitude: cell_centre(even_bits(hash), MAX_LATITUDE),
        }
    }

    /// The standard geohash, whose latitudes reach the poles. The bits give out at ten letters.
    pub fn geohash(self) -> [u8; 11] {
        const LETTERS: &[u8] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let hash = interleave(cell(self.longitude, MAX_LONGITUDE), cell(self.latitude, 90.0));
        std::array::from_fn(|at| {
            LETTERS[if at < 10 { (hash >> (47 - 5 * at)) as usize & 31 } else { 0 }]
        })
    }

    /// By the haversine formula.
    pub fn meters_to(self, other: Point) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_METERS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        2.0 * EARTH_RADIUS_METERS
            * (along * along + from.cos() * to.cos() * across * across).sqrt().min(1.0).asin()
    }
}

/// In meters.
#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

impl Shape {
    /// How far `point` is from `centre`, if it is inside.
    pub fn distance_within(self, centre: Point, point: Point) -> Option<f64> {
        match self {
            Shape::Circle { radius } => {
                Some(centre.meters_to(point)).filter(|meters| *meters <= radius)
            }
            Shape::Box { width, height } => {
                let corner = Point { longitude: centre.longitude, latitude: point.latitude };
                let is_inside = corner.meters_to(centre) <= height / 2.0
                    && corner.meters_to(point) <= width / 2.0;
                is_inside.then(|| centre.meters_to(point))
            }
        }
    }

    /// Ranges of scores, apart and those around the centre first, that between them hold every point inside.
    pub fn covering(self, centre: Point) -> Vec<Range<u64>> {
        let (across, along) = match self {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
        };
        let along = (along / EARTH_RADIUS_METERS).to_degrees().min(180.0);
        // A distance spans the most longitude at the latitude nearest to a pole.
        let narrowest = (centre.latitude.abs() + along).min(MAX_LATITUDE).to_radians().cos();
        let half_angle = (across / EARTH_RADIUS_METERS).min(PI) / 2.0;
        let across = (2.0 * (half_angle.sin() / narrowest).min(1.0).asin()).to_degrees();

        let span = |middle: f64, reach: f64, limit| {
            (cell(middle - reach, limit) - 1, cell(middle + reach, limit) + 1)
        };
        let (west, east) = span(centre.longitude, across, MAX_LONGITUDE);
        let (south, north) = span(centre.latitude, along, MAX_LATITUDE);
        let last = (1 << AXIS_BITS) - 1;
        let (south, north) = (south.max(0), north.min(last));
        let fits = |shift: &u32| {
            ((east >> shift) - (west >> shift)).max((north >> shift) - (south >> shift))
                < MAX_CELLS_ACROSS
        };
        let shift = (0..AXIS_BITS).find(fits).unwrap_or(AXIS_BITS);
        let cells = (west >> shift..=east >> shift)
            .flat_map(|x| (south >> shift..=north >> shift).map(move |y| (x, y)));
        let mut starts: Vec<u64> =
            cells.map(|(x, y)| interleave(x << shift & last, y << shift)).collect();
        starts.sort_unstable();
        starts.dedup();
        let mut ranges: Vec<_> =
            starts.into_iter().map(|start| start..start + (1 << (2 * shift))).collect();
        let parent = |score: u64| score >> (2 * (shift + 1).min(AXIS_BITS - 1));
        ranges.sort_by_key(|range| parent(range.start) != parent(centre.score() as u64));
        // Points exactly on the map's north or east edge overflow into the bits above the rest.
        if north == last || east >= last || west <= 0 {
            ranges.push(1 << (2 * AXIS_BITS)..1 << (2 * AXIS_BITS + 2));
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_covering_holds_every_point_inside_its_shape() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut inside = 0;
        for _ in 0..20_000 {
            let mut near = |middle: f64, reach: f64| middle + (rng.f64() * 2.0 - 1.0) * reach;
            let centre =
                Point { longitude: near(0.0, MAX_LONGITUDE), latitude: near(0.0, MAX_LATITUDE) };
            let degrees = 10f64.powf(near(0.0, 2.5));
            let longitude =
                (near(centre.longitude, degrees * 3.0) + 180.0).rem_euclid(360.0) - 180.0;
            let score = Point {
                longitude,
                latitude: near(centre.latitude, degrees).clamp(-MAX_LATITUDE, MAX_LATITUDE),
            }
            .score();
            let meters = degrees * 111_000.0;
            for shape in [
                Shape::Circle { radius: meters },
                Shape::Box { width: meters * 3.0, height: meters },
            ] {
                if shape.distance_within(centre, Point::from_score(score)).is_some() {
                    assert!(
                        shape.covering(centre).iter().any(|range| range.contains(&(score as u64)))
                    );
                    inside += 1;
                }
            }
        }
        assert!(inside > 10_000);
    }
}
