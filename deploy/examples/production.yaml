# Two replicas for each shard, fixed resources, your own password, and room on nodes that are kept for databases.
apiVersion: v1
kind: Secret
metadata:
  name: orders-password
stringData:
  password: replace-this
---
apiVersion: redoubt.dev/v1alpha1
kind: RedisCluster
metadata:
  name: orders
spec:
  shards: 3
  replicasPerShard: 2
  storage:
    size: 20Gi
  resources:
    requests: {cpu: 1, memory: 4Gi}
    limits: {memory: 4Gi}
  auth:
    secretName: orders-password
  config:
    appendfsync: always
  podTemplate:
    metadata:
      labels: {team: orders}
    spec:
      tolerations:
        - {key: dedicated, value: databases, effect: NoSchedule}
