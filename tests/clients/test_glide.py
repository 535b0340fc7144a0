"""valkey-glide, in both protocols."""

import asyncio

import glide
import pytest
from server import DEADLINE_SECONDS, HOST, IS_CLUSTER, PORT

if IS_CLUSTER:
    Client = glide.GlideClusterClient
    Configuration = glide.GlideClusterClientConfiguration
    Batch = glide.ClusterBatch
else:
    Client = glide.GlideClient
    Configuration = glide.GlideClientConfiguration
    Batch = glide.Batch


async def connect(**options):
    addresses = [glide.NodeAddress(HOST, PORT)]
    timeout_ms = DEADLINE_SECONDS * 1000
    return await Client.create(Configuration(addresses, request_timeout=timeout_ms, **options))


async def every_type_reads_back(client):
    assert await client.set("string", "value") == "OK"
    assert await client.get("string") == b"value"
    await client.rpush("list", ["a", "b"])
    assert await client.blpop(["list"], 1) == [b"list", b"a"]
    await client.hset("hash", {"a": "1"})
    assert await client.hgetall("hash") == {b"a": b"1"}
    await client.sadd("set", ["a", "b"])
    assert await client.smembers("set") == {b"a", b"b"}
    await client.zadd("zset", {"a": 2.5})
    scored = await client.zrange_withscores("zset", glide.RangeByIndex(0, -1))
    assert scored == {b"a": 2.5}
    entry = await client.xadd("stream", [("field", "value")])
    read = await client.xread({"stream": "0"})
    assert read == {b"stream": {entry: [[b"field", b"value"]]}}


async def a_command_spans_slots(client):
    pairs = {f"key:{n}": str(n) for n in range(100)}
    await client.mset(pairs)
    assert await client.mget(list(pairs)) == [n.encode() for n in pairs.values()]
    assert await client.dbsize() == len(pairs)


async def a_transaction_runs_whole(client):
    batch = Batch(is_atomic=True).set("{a}x", "1").incr("{a}x").rename("{a}x", "{a}y")
    assert await client.exec(batch, raise_on_error=True) == ["OK", 2, "OK"]


async def a_script_is_loaded_when_the_server_lacks_it(client):
    await client.script_flush()
    script = glide.Script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    assert await client.invoke_script(script, keys=["sum"], args=["7"]) == 7


def run(steps):
    asyncio.run(asyncio.wait_for(steps(), DEADLINE_SECONDS))


@pytest.mark.parametrize("protocol", list(glide.ProtocolVersion))
@pytest.mark.parametrize(
    "scenario",
    [
        every_type_reads_back,
        a_command_spans_slots,
        a_transaction_runs_whole,
        a_script_is_loaded_when_the_server_lacks_it,
    ],
)
def test_scenario(scenario, protocol):
    async def steps():
        client = await connect(protocol=protocol)
        await client.flushall()
        await scenario(client)
        await client.close()

    run(steps)


def test_a_subscriber_gets_a_message():
    async def steps():
        subscriber, publisher = await connect(), await connect()
        await subscriber.subscribe({"news"}, DEADLINE_SECONDS * 1000)
        await publisher.publish("hello", "news")
        assert (await subscriber.get_pubsub_message()).message == b"hello"
        await subscriber.close()
        await publisher.close()

    run(steps)
