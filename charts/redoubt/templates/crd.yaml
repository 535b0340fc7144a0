{{- if .Values.installCRD }}
# Written by `cargo xtask generate`. Edit the source, not this file.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: redisclusters.redoubt.dev
spec:
  group: redoubt.dev
  names:
    kind: RedisCluster
    plural: redisclusters
    shortNames:
    - rdc
    singular: rediscluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.shards
      name: Shards
      type: integer
    - jsonPath: .status.members
      name: Members
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.image
      name: Image
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A sharded, replicated cluster of Redis-compatible servers.
        properties:
          spec:
            default: {}
            description: "What the cluster should be. Every field has a default, so `spec: {}` is a working cluster."
            properties:
              auth:
                default: {}
                description: The password of the default user, who may do everything.
                properties:
                  enabled:
                    description: >-
                      Whether clients need a password. The default is yes in Kubernetes, and no under
                      `redoubt local` unless `secretName` is set.
                    type: boolean
                  gracePeriodSeconds:
                    default: 600
                    description: How long a replaced password goes on working, for every user. 0 ends it at once.
                    format: int32
                    maximum: 2592000
                    minimum: 0
                    type: integer
                  secretKey:
                    description: The key of the password in your Secret, if not `password`.
                    type: string
                  secretName:
                    description: >-
                      Your own Secret with the password. Without it, one is generated in the Secret
                      `<name>-auth`.
                    type: string
                type: object
              config:
                additionalProperties:
                  x-kubernetes-preserve-unknown-fields: true
                description: >-
                  Server directives, as in `redis.conf`. A value is a string, a number or a
                  boolean. A change is applied live where the server allows, and by a roll otherwise.
                type: object
              durability:
                default: Async
                description: "When a write is acknowledged: with `Async`, once the primary has it. With `Replicated`, once a majority of its shard has it, so that no failover loses it. That needs a replica, and two to keep writing through a failure."
                enum:
                - Async
                - Replicated
                type: string
              image:
                description: >-
                  The servers' image. A new cluster defaults to the operator's, and keeps it when
                  the operator is upgraded. A change rolls the members.
                type: string
              mode:
                default: Cluster
                description: "How the data is laid out: `Cluster` spreads 16,384 hash slots over the shards. `Sentinel` is one primary with its replicas and, if it has any, three Sentinels. It cannot change."
                enum:
                - Cluster
                - Sentinel
                type: string
              onShardLoss:
                description: "What to do once every copy of a shard is gone: `Wait` for a person, or `ServeEmpty` its slots. The default is `Wait` with storage, and `ServeEmpty` without."
                enum:
                - Wait
                - ServeEmpty
                type: string
              paused:
                default: false
                description: >-
                  Stops all action by the operator, healing included. The servers go on, and
                  still fail over by themselves.
                type: boolean
              podTemplate:
                description: >-
                  A partial pod template (`metadata` and `spec`), merged over the operator's. The
                  server's container is named `server`. A change rolls the members.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              replicasPerShard:
                default: 1
                description: How many replicas each shard has beside its primary.
                format: int32
                maximum: 8
                minimum: 0
                type: integer
              resources:
                default: {}
                description: Each server's compute resources. A change rolls the members.
                properties:
                  limits:
                    additionalProperties:
                      x-kubernetes-preserve-unknown-fields: true
                    description: >-
                      The most that each server may use. `maxmemory` is 75% of the memory limit and
                      `io-threads` follows the CPUs, unless `config` sets them.
                    type: object
                  requests:
                    additionalProperties:
                      x-kubernetes-preserve-unknown-fields: true
                    description: What is set aside for each server, as in a container's `resources.requests`.
                    type: object
                type: object
              shards:
                default: 3
                description: >-
                  How many shards share the slots. `kubectl scale --replicas` and autoscalers
                  edit this. In `Sentinel` mode there is one.
                format: int32
                maximum: 500
                minimum: 1
                type: integer
              storage:
                default: {}
                description: Each member's disk.
                properties:
                  enabled:
                    default: true
                    description: >-
                      Keeps an append-only file on a claim for each member. Turn it off for a pure
                      cache. It cannot change.
                    type: boolean
                  size:
                    default: 1Gi
                    description: >-
                      The size of each claim. It can grow where the storage class allows, and cannot
                      shrink.
                    x-kubernetes-preserve-unknown-fields: true
                  storageClassName:
                    description: The claims' storage class, if not the default one. It cannot change.
                    type: string
                  whenDeleted:
                    default: Retain
                    description: "What becomes of the claims and the generated Secrets when the RedisCluster is deleted: `Retain` or `Delete`."
                    enum:
                    - Retain
                    - Delete
                    type: string
                type: object
              tls:
                description: "Encrypts clients' connections, replication and the cluster bus. `tls: {}` turns it on."
                properties:
                  enabled:
                    default: true
                    description: Whether TLS is on. It cannot change while the cluster runs.
                    type: boolean
                  secretName:
                    description: >-
                      Your own Secret with `tls.crt`, `tls.key` and `ca.crt`, as cert-manager writes
                      it. Without it, a certificate is generated in the Secret `<name>-tls`.
                    type: string
                type: object
              users:
                description: More users, each with a password and ACL rules. A change needs no restart.
                items:
                  properties:
                    name:
                      description: The name that the user logs in with.
                      type: string
                    rules:
                      description: "What the user may do, as in `ACL SETUSER`: for example `~app:* +@read +@write +@connection`."
                      type: string
                    secretKey:
                      description: The key of the password in that Secret, if not `password`.
                      type: string
                    secretName:
                      description: The Secret with the user's password.
                      type: string
                  required:
                  - name
                  - rules
                  - secretName
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
            type: object
          status:
            description: What the operator last saw.
            properties:
              conditions:
                description: "`Ready`, `Progressing` and `Degraded`."
                items:
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full, and what a person can do about it.
                      type: string
                    observedGeneration:
                      description: The generation of the spec that this condition is about.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, in one word.
                      type: string
                    status:
                      description: "`True` or `False`."
                      type: string
                    type:
                      description: Which condition this is.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              image:
                description: The image that the cluster runs, or is rolling to.
                type: string
              members:
                description: >-
                  How many members hold a current copy of their shard, out of how many the spec
                  asks for.
                type: string
              observedGeneration:
                description: The generation of the spec that this status is about.
                format: int64
                type: integer
              selector:
                description: Selects the primaries' pods, one for each shard, for autoscalers.
                type: string
              shards:
                description: How many shards own slots.
                format: int32
                type: integer
              topology:
                description: The shards, in order.
                items:
                  properties:
                    primary:
                      description: Its primary, if it has one.
                      type: string
                    replicas:
                      description: Its replicas that are in sync.
                      items:
                        type: string
                      type: array
                    shard:
                      description: The shard's number.
                      format: int32
                      type: integer
                    slots:
                      description: The ranges of slots that it owns.
                      type: string
                  required:
                  - replicas
                  - shard
                  type: object
                type: array
            required:
            - conditions
            - observedGeneration
            - selector
            - shards
            - topology
            type: object
        title: RedisCluster
        type: object
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.shards
        statusReplicasPath: .status.shards
      status: {}
{{- end }}
