"""Checks objects against the newest Kubernetes schemas, and that the chart and the plain install grant the same.

Usage: check_objects.py CHART_OUTPUT PLAIN_INSTALL OTHER_FILES...
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import kubernetes_validate
import yaml
from kubernetes_validate.utils import latest_version

Object = dict[str, Any]


def objects(path: str) -> Iterator[Object]:
    for document in filter(None, yaml.safe_load_all(Path(path).read_text())):
        yield from document["items"] if document["kind"] == "List" else [document]


def as_sent(item: Object) -> Object:
    """Undoes what an old API server adds to an object."""
    item.pop("status", None)
    item["metadata"].pop("selfLink", None)
    item["metadata"].pop("managedFields", None)
    if item["kind"] == "PodDisruptionBudget":
        item["apiVersion"] = "policy/v1"
    return {key: value for key, value in item.items() if value is not None}


def rules(path: str) -> list[str]:
    return sorted(
        json.dumps([item["kind"], item["rules"]], sort_keys=True) for item in objects(path) if "rules" in item
    )


def main() -> None:
    chart, plain = sys.argv[1:3]
    if not rules(chart) or rules(chart) != rules(plain):
        sys.exit(f"the chart and {plain} grant different rights")
    kinds = set()
    for path in sys.argv[1:]:
        for item in objects(path):
            if not item["kind"].startswith("RedisCluster"):
                kubernetes_validate.validate(as_sent(item), latest_version(), strict=True)
                kinds.add(item["kind"])
    print(f"valid in Kubernetes {latest_version()}:", ", ".join(sorted(kinds)))


main()
