"""The server that `cargo xtask clients` has started for these tests."""

import os
import time

HOST = "127.0.0.1"
PORT = int(os.environ["REDOUBT_PORT"])
IS_CLUSTER = os.environ["REDOUBT_MODE"] == "cluster"
URL = f"redis://{HOST}:{PORT}/0"
DEADLINE_SECONDS = 60


def eventually(probe):
    """Returns the first true result of `probe`."""
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not (result := probe()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result
