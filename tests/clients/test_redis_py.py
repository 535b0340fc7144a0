"""redis-py, in both protocols."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
from redis.cache import CacheConfig
from server import HOST, IS_CLUSTER, PORT, eventually


def connect(**options):
    kind = redis.RedisCluster if IS_CLUSTER else redis.Redis
    return kind(host=HOST, port=PORT, decode_responses=True, **options)


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def client(request):
    with connect(protocol=request.param) as client:
        client.flushall()
        yield client


def test_every_type_reads_back(client):
    assert client.set("string", "naïve", ex=100, nx=True)
    assert client.get("string") == "naïve"
    assert 0 < client.ttl("string") <= 100
    assert client.incrbyfloat("number", 1.5) == 1.5
    client.rpush("list", "a", "b")
    assert client.lrange("list", 0, -1) == ["a", "b"]
    client.hset("hash", mapping={"a": 1, "b": 2})
    assert client.hexpire("hash", 100, "a", "none") == [1, -2]
    assert client.hgetall("hash") == {"a": "1", "b": "2"}
    client.sadd("set", "a", "b")
    assert set(client.smembers("set")) == {"a", "b"}
    client.zadd("zset", {"a": 2.5, "b": 1})
    scored = client.zrange("zset", 0, -1, withscores=True)
    assert [tuple(pair) for pair in scored] == [("b", 1), ("a", 2.5)]
    client.pfadd("hll", "a", "b", "a")
    assert client.pfcount("hll") == 2
    client.geoadd("geo", [2.35, 48.86, "Paris", -0.13, 51.51, "London"])
    assert client.geosearch("geo", member="Paris", radius=99, unit="km") == ["Paris"]


def test_a_scan_finds_every_key_of_a_pipeline(client):
    names = {f"key:{n}" for n in range(1000)}
    pipeline = client.pipeline(transaction=False)
    for name in names:
        pipeline.set(name, name)
    assert all(pipeline.execute())
    assert set(client.scan_iter("key:*")) == names


def test_a_transaction_fails_when_its_watched_key_changes(client):
    with client.pipeline(transaction=True) as transaction:
        transaction.watch("watched")
        client.set("watched", "theirs")
        transaction.multi()
        transaction.set("watched", "ours")
        with pytest.raises(redis.WatchError):
            transaction.execute()
    assert client.get("watched") == "theirs"


def test_a_blocked_pop_gets_a_later_push(client):
    with ThreadPoolExecutor() as pool:
        popped = pool.submit(client.blpop, "queue", 60)
        node = {"target_nodes": client.get_node_from_key("queue")} if IS_CLUSTER else {}
        eventually(lambda: client.info("clients", **node)["blocked_clients"])
        client.rpush("queue", "job")
        assert list(popped.result()) == ["queue", "job"]


def test_a_group_tracks_what_is_pending(client):
    client.xgroup_create("stream", "group", mkstream=True)
    entry = client.xadd("stream", {"field": "value"})
    assert client.xreadgroup("group", "ann", {"stream": ">"})
    assert client.xpending("stream", "group")["min"] == entry
    assert client.xautoclaim("stream", "group", "bob", 0, justid=True) == [entry]
    assert client.xack("stream", "group", entry) == 1
    assert client.xinfo_groups("stream")[0]["pending"] == 0


def test_a_subscriber_gets_a_message(client):
    with client.pubsub() as subscriber:
        subscriber.subscribe("news")
        assert eventually(subscriber.get_message)["type"] == "subscribe"
        client.publish("news", "hello")
        assert eventually(subscriber.get_message)["data"] == "hello"


def test_a_script_is_loaded_when_the_server_lacks_it(client):
    client.script_flush()
    add = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    assert [add(keys=["sum"], args=[n]) for n in (2, 3)] == [2, 5]


def test_a_lock_admits_one_holder_at_a_time(client):
    def add_slowly(_):
        with client.lock("lock", timeout=60, sleep=0.001):
            count = int(client.get("count") or 0)
            time.sleep(0.001)
            client.set("count", count + 1)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(add_slowly, range(200)))
    assert client.get("count") == "200"


def test_a_cached_value_is_dropped_when_another_client_writes(client):
    with connect(protocol=3, cache_config=CacheConfig()) as caching:
        client.set("cached", "old")
        assert caching.get("cached") == "old"
        client.set("cached", "new")
        eventually(lambda: caching.get("cached") == "new")
