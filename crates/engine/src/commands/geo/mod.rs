//! Places: sorted sets whose scores are geohashes.

mod geometry;
pub mod search;

use redoubt_resp::Reply;
use redoubt_store::collections::SortedSet;

use super::collections::sorted_set::{self, AddOptions};
use crate::command::prelude::*;
use geometry::Point;

pub static GROUP: Group = Group {
    name: "geo",
    category: Category::GEO,
    commands: &[
        Command::new("geoadd", -5, WRITE | GROWS, geoadd).keys(&[key(1, Access::UPDATES)]).doc(
            "key [NX|XX] [CH] longitude latitude member [longitude latitude member ...]",
            "Adds or moves places.",
        ),
        Command::new("geopos", -2, READ, geopos)
            .keys(&[key(1, Access::READS)])
            .doc("key [member ...]", "Returns the longitude and latitude of places."),
        Command::new("geohash", -2, READ, geohash)
            .keys(&[key(1, Access::READS)])
            .doc("key [member ...]", "Returns the geohashes of places."),
        Command::new("geodist", -4, READ, geodist)
            .keys(&[key(1, Access::READS)])
            .doc("key member member [M|KM|FT|MI]", "Returns the distance between two places."),
    ],
};

fn point(args: &mut Args) -> Result<Point> {
    let point @ Point { longitude, latitude } =
        Point { longitude: args.parse()?, latitude: args.parse()? };
    if !point.is_on_the_map() {
        return Err(Error::new(format_args!(
            "invalid longitude,latitude pair {longitude:.6},{latitude:.6}"
        )));
    }
    Ok(point)
}

/// Takes a unit's name, and returns its length in meters.
fn unit(args: &mut Args) -> Result<f64> {
    let units = [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)];
    let found = units.into_iter().find(|(name, _)| args.flag(name)).map(|(_, meters)| meters);
    found.ok_or(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI"))
}

fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        let text = format!("{degrees:.17}");
        let text = text.trim_end_matches('0').trim_end_matches('.');
        match reply.is_resp3() {
            true => reply.bytes.extend([",", text, "\r\n"].concat().bytes()),
            false => reply.bulk(text),
        }
    }
}

fn write_distance(reply: &mut Reply, distance: f64) {
    reply.bulk(format!("{distance:.4}"));
}

fn geoadd(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, mut options) = (args.key()?, AddOptions::default());
    while let Some(option) = ["NX", "XX", "CH"].into_iter().find(|name| args.flag(name)) {
        options.only_new |= option == "NX";
        options.only_existing |= option == "XX";
        options.counts_changes |= option == "CH";
    }
    if args.is_empty() || !args.len().is_multiple_of(3) || options.only_new && options.only_existing
    {
        return Err(Error::SYNTAX);
    }
    let places = (0..args.len() / 3).map(|_| Ok((point(&mut args)?.score(), args.bytes()?)));
    sorted_set::add(cx, key, &places.collect::<Result<Vec<_>>>()?, options)
}

fn geopos(cx: &mut Context, mut args: Args) -> Result<()> {
    let set = cx.db.read::<SortedSet>(args.key()?)?;
    cx.reply.array(args.len());
    for member in args.rest() {
        match locate(set, member) {
            Some(point) => write_point(&mut cx.reply, point),
            None => cx.reply.null_array(),
        }
    }
    Ok(())
}

fn geohash(cx: &mut Context, mut args: Args) -> Result<()> {
    let set = cx.db.read::<SortedSet>(args.key()?)?;
    cx.reply.array(args.len());
    args.rest().for_each(|member| cx.reply.bulk_or_null(locate(set, member).map(Point::geohash)));
    Ok(())
}

fn geodist(cx: &mut Context, mut args: Args) -> Result<()> {
    let (key, from, to) = (args.key()?, args.bytes()?, args.bytes()?);
    let unit = match args.len() {
        0 => 1.0,
        1 => unit(&mut args)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = cx.db.read::<SortedSet>(key)?;
    match locate(set, from).zip(locate(set, to)) {
        Some((from, to)) => write_distance(&mut cx.reply, from.meters_to(to) / unit),
        None => cx.reply.null(),
    }
    Ok(())
}
