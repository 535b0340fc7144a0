# Three shards with one replica each, a 1Gi claim per member, and in Kubernetes a generated password.
# Every field has a default: docs/rediscluster.md lists them.
apiVersion: redoubt.dev/v1alpha1
kind: RedisCluster
metadata:
  name: demo
spec:
  shards: 3
  replicasPerShard: 1
