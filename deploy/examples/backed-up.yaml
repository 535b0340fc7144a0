# A nightly backup to S3, and one address for clients that do not speak cluster.
apiVersion: v1
kind: Secret
metadata:
  name: s3-keys
stringData:
  AWS_ACCESS_KEY_ID: replace-this
  AWS_SECRET_ACCESS_KEY: replace-this
---
apiVersion: redoubt.dev/v1alpha1
kind: RedisCluster
metadata:
  name: shop
spec:
  proxy: {}
  backup:
    schedule: "0 3 * * *"
    retention: {count: 14}
    destination:
      s3: {bucket: backups, path: redis, region: eu-west-1, secretName: s3-keys}
