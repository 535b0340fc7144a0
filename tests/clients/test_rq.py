"""An RQ worker, which forks for each job."""

import math

import redis
from rq import Queue, Worker
from server import URL


def test_jobs_run_in_order_of_dependency_and_a_failure_is_kept():
    connection = redis.Redis.from_url(URL)
    queue = Queue(connection=connection)
    first = queue.enqueue(math.factorial, 5)
    second = queue.enqueue(math.sqrt, 16, depends_on=first)
    failing = queue.enqueue(math.sqrt, -1)
    assert second.get_status() == "deferred"

    Worker([queue], connection=connection).work(burst=True)

    assert (first.return_value(), second.return_value()) == (120, 4)
    assert queue.failed_job_registry.get_job_ids() == [failing.id]
    assert "ValueError" in failing.latest_result().exc_string
