# One Redis on a volume. For failover, leave this file out and point MIDSTREAM_REDIS at Sentinel or a cluster.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: midstream-redis
spec:
  serviceName: midstream-redis
  selector:
    matchLabels: {app: midstream-redis}
  template:
    metadata:
      labels: {app: midstream-redis}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7.4-alpine
          args:
            - redis-server
            - --appendonly
            - "yes"
            - --appendfsync
            - always
            - --maxmemory
            - 1gb
            - --maxmemory-policy
            - noeviction
            - --requirepass
            - $(REDISCLI_AUTH)
          env:
            - name: REDISCLI_AUTH
              valueFrom:
                secretKeyRef: {name: midstream, key: redis-password}
          ports:
            - {name: redis, containerPort: 6379}
          livenessProbe:
            tcpSocket: {port: redis}
          readinessProbe:
            exec: {command: [sh, -c, "redis-cli ping | grep -q PONG"]}
          resources:
            requests: {cpu: 500m, memory: 1280Mi}
            # Twice maxmemory, for the copy that is made while the append-only file is rewritten.
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: midstream-redis
spec:
  clusterIP: None
  selector: {app: midstream-redis}
  ports:
    - {name: redis, port: 6379}
