//! Publishing and subscribing.

use crate::ChannelKind::{self, Pattern, Plain, Shard};
use crate::command::Flags;
use crate::command::keys::KeySpec;
use crate::command::prelude::*;
use crate::{Host, Role, glob};

const QUERY: Flags = PUBSUB | LOADING_OK | STALE_OK;
const SUBSCRIPTION: Flags = QUERY | NO_SCRIPT | WHEN_SUBSCRIBED;
const PUBLICATION: Flags = QUERY | FAST | MAY_REPLICATE;
const SHARD_CHANNELS: &[KeySpec] = &[key_range(1, -1, 1, Access::NOT_KEY)];

pub static GROUP: Group = Group {
    name: "pubsub",
    category: Category::empty(),
    commands: &[
        Command::new("subscribe", -2, SUBSCRIPTION, |cx, args| subscribe(cx, args, Plain))
            .doc("channel...", "Listens to channels."),
        Command::new("psubscribe", -2, SUBSCRIPTION, |cx, args| subscribe(cx, args, Pattern))
            .doc("pattern...", "Listens to all channels that match."),
        Command::new("ssubscribe", -2, SUBSCRIPTION, |cx, args| subscribe(cx, args, Shard))
            .keys(SHARD_CHANNELS)
            .doc("channel...", "Listens to shard channels."),
        Command::new("unsubscribe", -1, SUBSCRIPTION, |cx, args| unsubscribe(cx, args, Plain))
            .doc("[channel]...", "Stops listening to channels."),
        Command::new("punsubscribe", -1, SUBSCRIPTION, |cx, args| unsubscribe(cx, args, Pattern))
            .doc("[pattern]...", "Stops listening to patterns."),
        Command::new("sunsubscribe", -1, SUBSCRIPTION, |cx, args| unsubscribe(cx, args, Shard))
            .keys(SHARD_CHANNELS)
            .doc("[channel]...", "Stops listening to shard channels."),
        Command::hosted("publish", 3, PUBLICATION, |host, cx, args| publish(host, cx, args, Plain))
            .doc("channel message", "Sends a message to a channel's subscribers."),
        Command::hosted("spublish", 3, PUBLICATION, |host, cx, args| {
            publish(host, cx, args, Shard)
        })
        .keys(&[key(1, Access::NOT_KEY)])
        .doc("channel message", "Sends a message to a shard channel's subscribers."),
        Command::parent(
            "pubsub",
            &[
                Command::new("channels", -2, QUERY, |cx, args| channels(cx, args, Plain))
                    .doc("[pattern]", "Lists the channels that have subscribers."),
                Command::new("shardchannels", -2, QUERY, |cx, args| channels(cx, args, Shard))
                    .doc("[pattern]", "Lists the shard channels that have subscribers."),
                Command::new("numsub", -2, QUERY, |cx, args| count_subscribers(cx, args, Plain))
                    .doc("[channel]...", "Counts channels' subscribers."),
                Command::new("shardnumsub", -2, QUERY, |cx, args| {
                    count_subscribers(cx, args, Shard)
                })
                .doc("[channel]...", "Counts shard channels' subscribers."),
                Command::new("numpat", 2, QUERY, numpat)
                    .doc("", "Counts the patterns that have subscribers."),
            ],
        ),
    ],
};

fn subscribe(cx: &mut Context, mut args: Args, kind: ChannelKind) -> Result<()> {
    args.rest().for_each(|channel| cx.subscribe(kind, channel));
    Ok(())
}

fn unsubscribe(cx: &mut Context, mut args: Args, kind: ChannelKind) -> Result<()> {
    let channels: Vec<_> = match args.is_empty() {
        true => cx.client.subscriptions[kind as usize].iter().cloned().collect(),
        false => args.rest().map(<[u8]>::to_vec).collect(),
    };
    if channels.is_empty() {
        cx.unsubscribe(kind, None);
    }
    channels.iter().for_each(|channel| cx.unsubscribe(kind, Some(channel)));
    Ok(())
}

fn publish(host: &mut dyn Host, cx: &mut Context, mut args: Args, kind: ChannelKind) -> Result<()> {
    let (channel, message) = (args.bytes()?, args.bytes()?);
    let receivers = cx.deliver(kind, channel, message);
    if cx.db.slotted {
        host.broadcast(channel, message, kind == Shard);
    } else if cx.status.role == Role::Primary {
        let name: &[u8] = if kind == Shard { b"SPUBLISH" } else { b"PUBLISH" };
        cx.effects.push_message(cx.db.selected, [name, channel, message]);
    }
    cx.reply.count(receivers);
    Ok(())
}

fn channels(cx: &mut Context, mut args: Args, kind: ChannelKind) -> Result<()> {
    let pattern = args.bytes().unwrap_or(b"*");
    args.end()?;
    let names = cx.subscribers[kind as usize].keys().filter(|name| glob::matches(pattern, name));
    cx.reply.bulks(names.collect::<Vec<_>>());
    Ok(())
}

fn count_subscribers(cx: &mut Context, mut args: Args, kind: ChannelKind) -> Result<()> {
    cx.reply.array(args.len() * 2);
    for channel in args.rest() {
        cx.reply.bulk(channel);
        cx.reply.count(cx.subscribers[kind as usize].get(channel).map_or(0, |ids| ids.len()));
    }
    Ok(())
}

fn numpat(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.count(cx.channel_count(Pattern));
    Ok(())
}
