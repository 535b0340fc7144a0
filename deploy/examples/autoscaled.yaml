# Shards follow the primaries' CPU use. The spec leaves `shards` out, so that applying it again does not undo a scaling.
apiVersion: redoubt.dev/v1alpha1
kind: RedisCluster
metadata:
  name: sessions
spec:
  resources:
    requests: {cpu: 1, memory: 1Gi}
    limits: {memory: 1Gi}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: sessions
spec:
  scaleTargetRef: {apiVersion: redoubt.dev/v1alpha1, kind: RedisCluster, name: sessions}
  minReplicas: 3
  maxReplicas: 12
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 60}
  # Moving slots costs CPU too, so each change gets time to settle.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 120
      policies: [{type: Pods, value: 1, periodSeconds: 300}]
    scaleDown:
      stabilizationWindowSeconds: 1800
      policies: [{type: Pods, value: 1, periodSeconds: 900}]
