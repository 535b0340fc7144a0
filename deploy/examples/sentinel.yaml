# One primary with two replicas, under three Sentinels. Service `sessions` always leads to the primary.
apiVersion: redoubt.dev/v1alpha1
kind: RedisCluster
metadata:
  name: sessions
spec:
  mode: Sentinel
  replicasPerShard: 2
