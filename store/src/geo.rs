//! Places as scores of a sorted set: 26 bits each of longitude and latitude, interleaved, so that
//! a square of the map is a range of scores.

use std::ops::Range;

const BITS: u32 = 26;
const MAX_LONGITUDE: f64 = 180.0;
/// Where a square Mercator map ends.
const MAX_LATITUDE: f64 = 85.051_128_78;
/// The radius, in metres, that Redis's distances are computed with.
const EARTH_RADIUS: f64 = 6_372_797.560_856;
const HALF_EQUATOR: f64 = 20_037_726.37;

/// A place, in degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
#[expect(missing_docs, reason = "self-explanatory")]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// A square of a grid with 2^`bits` squares to a side.
#[derive(Clone, Copy, PartialEq)]
struct Cell {
    column: u32,
    row: u32,
    bits: u32,
}

impl Cell {
    fn of(point: Point, bits: u32, max_latitude: f64) -> Self {
        let place =
            |degrees: f64, max: f64| ((degrees + max) / (2.0 * max) * f64::from(1 << bits)) as u32;
        Self {
            column: place(point.longitude, MAX_LONGITUDE),
            row: place(point.latitude, max_latitude),
            bits,
        }
    }

    fn hash(self) -> u64 {
        let spread = |value: u32| {
            (0..32).fold(0, |spread, bit| spread | u64::from(value >> bit & 1) << (2 * bit))
        };
        spread(self.row) | spread(self.column) << 1
    }

    /// The corner that is this many cells east and north of its south-west one.
    fn corner(self, east: i32, north: i32) -> Point {
        let degrees = |place: u32, shift: i32, max: f64| {
            -max + (f64::from(place) + f64::from(shift)) / f64::from(1 << self.bits) * (2.0 * max)
        };
        Point {
            longitude: degrees(self.column, east, MAX_LONGITUDE),
            latitude: degrees(self.row, north, MAX_LATITUDE),
        }
    }

    /// The scores of the cell that is one step away, around the edges if need be.
    fn scores(self, (east, north): (i32, i32)) -> Range<u64> {
        let step = |place: u32, shift| place.wrapping_add_signed(shift) % (1 << self.bits);
        let hash =
            Self { column: step(self.column, east), row: step(self.row, north), ..self }.hash();
        hash << (2 * (BITS - self.bits))..(hash + 1) << (2 * (BITS - self.bits))
    }
}

impl Point {
    /// Whether it is on the map.
    pub fn is_valid(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    /// Its score.
    pub fn score(self) -> f64 {
        Cell::of(self, BITS, MAX_LATITUDE).hash() as f64
    }

    /// The middle of the smallest cell, which is all that a score keeps.
    pub fn from_score(score: f64) -> Self {
        let gather = |hash: u64| {
            (0..32).fold(0, |value, bit| value | ((hash >> (2 * bit) & 1) as u32) << bit)
        };
        let cell =
            Cell { column: gather(score as u64 >> 1), row: gather(score as u64), bits: BITS };
        let (low, high) = (cell.corner(0, 0), cell.corner(1, 1));
        Self {
            longitude: ((low.longitude + high.longitude) / 2.0).min(MAX_LONGITUDE),
            latitude: ((low.latitude + high.latitude) / 2.0).min(MAX_LATITUDE),
        }
    }

    /// The standard geohash, whose latitudes reach the poles. There are bits for ten of its eleven letters.
    pub fn geohash(self) -> [u8; 11] {
        let hash = Cell::of(self, BITS, 90.0).hash();
        let digit = |place: usize| if place < 10 { hash >> (47 - 5 * place) & 31 } else { 0 };
        std::array::from_fn(|place| b"0123456789bcdefghjkmnpqrstuvwxyz"[digit(place) as usize])
    }

    /// The distance in metres, over a sphere.
    pub fn distance(self, other: Self) -> f64 {
        let half_sine = |a: f64, b: f64| ((b.to_radians() - a.to_radians()) / 2.0).sin();
        let (across, along) =
            (half_sine(self.longitude, other.longitude), half_sine(self.latitude, other.latitude));
        if across == 0.0 {
            return EARTH_RADIUS * (other.latitude.to_radians() - self.latitude.to_radians()).abs();
        }
        let narrowing = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        2.0 * EARTH_RADIUS * (along * along + narrowing * across * across).sqrt().asin()
    }
}

/// What to search, in metres.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "self-explanatory")]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

impl Shape {
    /// The distance to `point`, if it is inside the shape around `centre`.
    pub fn reach(self, centre: Point, point: Point) -> Option<f64> {
        let corner = Point { longitude: centre.longitude, latitude: point.latitude };
        match self {
            Self::Circle { radius } => {
                Some(centre.distance(point)).filter(|&distance| distance <= radius)
            }
            Self::Box { width, height } => (corner.distance(centre) <= height / 2.0
                && point.distance(corner) <= width / 2.0)
                .then(|| centre.distance(point)),
        }
    }

    /// Ranges of scores that cover the shape around `centre`: its cell and the eight around it.
    pub fn cover(self, centre: Point) -> Vec<Range<u64>> {
        let (half_width, half_height, radius) = match self {
            Self::Circle { radius } => (radius, radius, radius),
            Self::Box { width, height } => (width / 2.0, height / 2.0, width.hypot(height) / 2.0),
        };
        let north = (half_height / EARTH_RADIUS).to_degrees();
        // A degree of longitude is shortest at the edge nearest a pole.
        let shortest = (centre.latitude.abs() + north).min(90.0).to_radians().cos();
        let sine = half_width / EARTH_RADIUS / shortest;
        let east = if sine < 1.0 { sine.asin().to_degrees() } else { 180.0 };
        let is_covered = |cell: &Cell| {
            let (low, high) = (cell.corner(-1, -1), cell.corner(2, 2));
            (low.latitude..=high.latitude).contains(&(centre.latitude - north).max(-MAX_LATITUDE))
                && high.latitude >= (centre.latitude + north).min(MAX_LATITUDE)
                && low.longitude <= centre.longitude - east
                && high.longitude >= centre.longitude + east
        };
        let finest = ((HALF_EQUATOR / radius).log2().ceil() - 1.0).clamp(1.0, BITS.into()) as u32;
        let mut cells = (2..=finest).rev().map(|bits| Cell::of(centre, bits, MAX_LATITUDE));
        let cell = cells.find(is_covered).unwrap_or(Cell::of(centre, 1, MAX_LATITUDE));
        let mut ranges = Vec::new();
        for range in [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)]
            .map(|step| cell.scores(step))
        {
            if !ranges.contains(&range) {
                ranges.push(range);
            }
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_place_has_the_score_and_geohash_that_redis_gives_it() {
        let palermo = Point { longitude: 13.361_389, latitude: 38.115_556 };
        assert_eq!(palermo.score(), 3_479_099_956_230_698.0);
        assert_eq!(&Point::from_score(palermo.score()).geohash(), b"sqc8b49rny0");
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(3000))]

        #[test]
        fn the_cover_holds_every_place_in_the_shape(
            longitude in -180.0..180.0, latitude in -85.0..85.0, scale in 1.0..7.3_f64, east in -3.0..3.0, north in -1.0..1.0, is_box: bool,
        ) {
            let (centre, size) = (Point { longitude, latitude }, 10_f64.powf(scale));
            let shape = if is_box { Shape::Box { width: 2.0 * size, height: size } } else { Shape::Circle { radius: size } };
            let degrees = |share: f64| (share * size / EARTH_RADIUS).to_degrees();
            let longitude = (longitude + degrees(east) + 180.0).rem_euclid(360.0) - 180.0;
            let score = Point { longitude, latitude: (latitude + degrees(north)).clamp(-85.0, 85.0) }.score();
            let is_covered = shape.cover(centre).iter().any(|range| range.contains(&(score as u64)));
            prop_assert!(is_covered || shape.reach(centre, Point::from_score(score)).is_none());
        }
    }
}
