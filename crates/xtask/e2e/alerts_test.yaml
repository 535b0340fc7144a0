# Each alert is silent just before it is due, and fires just after.
rule_files: [../../../charts/redoubt/alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'redoubt_cluster_degraded{namespace="team",redis_cluster="demo"}', values: 0x9 1x60}
    alert_rule_test:
      - {alertname: RedoubtClusterDegraded, eval_time: 14m, exp_alerts: []}
      - alertname: RedoubtClusterDegraded
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: team, redis_cluster: demo}
            exp_annotations: {summary: "team/demo is degraded; `kubectl redoubt status` says why."}
  - interval: 1m
    input_series:
      - {series: 'redoubt_cluster_ready{namespace="team",redis_cluster="demo"}', values: 1x9 0x60}
    alert_rule_test:
      - {alertname: RedoubtClusterNotReady, eval_time: 39m, exp_alerts: []}
      - alertname: RedoubtClusterNotReady
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: team, redis_cluster: demo}
            exp_annotations: {summary: "team/demo has not matched its spec for half an hour."}
  - interval: 1m
    input_series:
      - {series: 'redoubt_operator_leader{}', values: 1x9 0x60}
    alert_rule_test:
      - {alertname: RedoubtOperatorAbsent, eval_time: 14m, exp_alerts: []}
      - alertname: RedoubtOperatorAbsent
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "No Redoubt operator leads, so no cluster is healed."}
  - interval: 1m
    input_series:
      - {series: 'redoubt_cluster_backup_failed{namespace="team",redis_cluster="demo"}', values: 0x9 1x60}
    alert_rule_test:
      - {alertname: RedoubtBackupFailed, eval_time: 9m, exp_alerts: []}
      - alertname: RedoubtBackupFailed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: team, redis_cluster: demo}
            exp_annotations: {summary: "The latest backup of team/demo failed."}
  - interval: 1m
    input_series:
      - {series: 'redis_up{namespace="team",redis_cluster="demo",pod="demo-0-0"}', values: 1x9 0x60}
    alert_rule_test:
      - {alertname: RedoubtServerUnresponsive, eval_time: 10m, exp_alerts: []}
      - alertname: RedoubtServerUnresponsive
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: team, redis_cluster: demo, pod: demo-0-0}
            exp_annotations: {summary: "team/demo-0-0 does not answer."}
  - interval: 1m
    input_series:
      - {series: 'redis_durability_serving{namespace="team",redis_cluster="demo",pod="demo-0-0"}', values: 1x9 0x60}
    alert_rule_test:
      - {alertname: RedoubtWritesRefused, eval_time: 10m, exp_alerts: []}
      - alertname: RedoubtWritesRefused
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: team, redis_cluster: demo, pod: demo-0-0}
            exp_annotations: {summary: "team/demo-0-0 has no majority of its shard, and refuses clients."}
  - interval: 1m
    input_series:
      - {series: 'redis_aof_last_write_status{namespace="team",redis_cluster="demo",pod="demo-0-0"}', values: 1x9 0x60}
    alert_rule_test:
      - {alertname: RedoubtDiskFailing, eval_time: 10m, exp_alerts: []}
      - alertname: RedoubtDiskFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: team, redis_cluster: demo, pod: demo-0-0}
            exp_annotations: {summary: "team/demo-0-0 cannot write its AOF; its disk may be full."}
  - interval: 1m
    input_series:
      - {series: 'redis_connected_slave_lag_seconds{namespace="team",redis_cluster="demo",pod="demo-0-0",slave_ip="a"}', values: 0x9 30x60}
    alert_rule_test:
      - {alertname: RedoubtReplicaLagging, eval_time: 14m, exp_alerts: []}
      - alertname: RedoubtReplicaLagging
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: team, redis_cluster: demo, pod: demo-0-0}
            exp_annotations: {summary: "A replica of team/demo-0-0 is more than 10 s behind."}
  - interval: 1m
    input_series:
      - {series: 'redis_memory_used_bytes{namespace="team",redis_cluster="demo",pod="demo-0-0"}', values: 50x9 95x60}
      - {series: 'redis_memory_max_bytes{namespace="team",redis_cluster="demo",pod="demo-0-0"}', values: 100x70}
      - {series: 'redis_memory_used_bytes{namespace="team",redis_cluster="demo",pod="cache"}', values: 99x70}
      - {series: 'redis_memory_max_bytes{namespace="team",redis_cluster="demo",pod="cache"}', values: 100x70}
      - {series: 'redis_instance_info{namespace="team",redis_cluster="demo",pod="cache",maxmemory_policy="allkeys-lru"}', values: 1x70}
      - {series: 'redis_memory_used_bytes{namespace="team",redis_cluster="demo",pod="unlimited"}', values: 99x70}
      - {series: 'redis_memory_max_bytes{namespace="team",redis_cluster="demo",pod="unlimited"}', values: 0x70}
    alert_rule_test:
      - {alertname: RedoubtMemoryNearlyFull, eval_time: 14m, exp_alerts: []}
      - alertname: RedoubtMemoryNearlyFull
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: team, redis_cluster: demo, pod: demo-0-0}
            exp_annotations: {summary: "team/demo-0-0 uses over 90% of maxmemory, and will refuse writes."}
  - interval: 1m
    input_series:
      - {series: 'redoubt_proxy_failed_requests_total{namespace="team",redis_cluster="demo",pod="demo-0-0"}', values: 0x9 1+5x60}
    alert_rule_test:
      - {alertname: RedoubtProxyFailingRequests, eval_time: 14m, exp_alerts: []}
      - alertname: RedoubtProxyFailingRequests
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: team, redis_cluster: demo, pod: demo-0-0}
            exp_annotations: {summary: "team/demo-0-0 cannot reach a shard."}
