apiVersion: v2
name: redoubt
description: An operator that runs sharded, replicated clusters of Redis-compatible servers
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.20.0-0"
keywords: [redis, database, operator]
