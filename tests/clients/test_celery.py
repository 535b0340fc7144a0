"""A Celery worker process, with the server as its broker and its result store."""

import subprocess
import sys

import pytest
from celery import Celery, chord
from server import DEADLINE_SECONDS, URL

app = Celery("test_celery", broker=URL, backend=URL)


@app.task
def square(number):
    return number * number


@app.task
def total(numbers):
    return sum(numbers)


@app.task(bind=True)
def succeed_on_retry(task):
    if task.request.retries == 0:
        raise task.retry(countdown=0.1)
    return task.request.retries


@pytest.fixture(scope="module", autouse=True)
def worker():
    command = [sys.executable, "-m", "celery", "-A", "test_celery", "worker", "-c", "2"]
    with subprocess.Popen(command) as process:
        yield
        process.terminate()


def test_a_job_returns_its_result():
    assert square.delay(7).get(DEADLINE_SECONDS) == 49


def test_a_chord_waits_for_all_of_its_jobs():
    result = chord(square.s(n) for n in range(20))(total.s())
    assert result.get(DEADLINE_SECONDS) == 2470


def test_a_job_is_retried():
    assert succeed_on_retry.delay().get(DEADLINE_SECONDS) == 1
