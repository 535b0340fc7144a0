# A pure cache: no disks, and the least recently used keys make room for new ones.
apiVersion: redoubt.dev/v1alpha1
kind: RedisCluster
metadata:
  name: cache
spec:
  storage:
    enabled: false
  resources:
    limits: {memory: 512Mi}
  config:
    maxmemory-policy: allkeys-lru
