import assert from "node:assert/strict";
import { once } from "node:events";
import test from "node:test";

import { connect, isCluster } from "./server.mjs";

test("every type reads back", async (t) => {
  const client = connect(t);
  const bytes = Buffer.from([0, 255, 13, 10]);
  await client.set("string", bytes, "EX", 100);
  assert.deepEqual(await client.getBuffer("string"), bytes);
  await client.rpush("list", "a", "b");
  assert.deepEqual(await client.blpop("list", 1), ["list", "a"]);
  await client.hset("hash", { a: 1, b: 2 });
  assert.deepEqual(await client.hgetall("hash"), { a: "1", b: "2" });
  await client.sadd("set", 2, 1);
  assert.deepEqual((await client.smembers("set")).sort(), ["1", "2"]);
  await client.zadd("zset", 2.5, "a");
  assert.deepEqual(await client.zrange("zset", 0, -1, "WITHSCORES"), ["a", "2.5"]);
  const id = await client.xadd("stream", "*", "field", "value");
  assert.deepEqual(await client.xrange("stream", "-", "+"), [[id, ["field", "value"]]]);
});

test("a scan finds every key of a burst of writes", async (t) => {
  const client = connect(t);
  const names = Array.from({ length: 1000 }, (_, n) => `key:${n}`);
  await Promise.all(names.map((name) => client.set(name, name)));
  const found = new Set();
  for (const node of isCluster ? client.nodes("master") : [client]) {
    for await (const batch of node.scanStream({ match: "key:*" })) {
      batch.forEach((name) => found.add(name));
    }
  }
  assert.deepEqual(found, new Set(names));
});

test("a transaction reports each command's result", async (t) => {
  const results = await connect(t).multi().set("{a}x", "x").incr("{a}x").incr("{a}y").exec();
  assert.deepEqual([results[0], results[2]], [[null, "OK"], [null, 1]]);
  assert.match(results[1][0].message, /not an integer/);
});

test("a script becomes a command", async (t) => {
  const client = connect(t);
  const lua = "return redis.call('INCRBY', KEYS[1], ARGV[1])";
  client.defineCommand("add", { numberOfKeys: 1, lua });
  assert.deepEqual([await client.add("sum", 2), await client.add("sum", 3)], [2, 5]);
});

test("a subscriber gets a message", async (t) => {
  const subscriber = connect(t);
  await subscriber.subscribe("news");
  const message = once(subscriber, "message");
  await connect(t).publish("news", "hello");
  assert.deepEqual(await message, ["news", "hello"]);
});
