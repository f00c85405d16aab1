# Needs a Secret named midstream; docs/deployment.md has the command.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: midstream
spec:
  replicas: 2
  selector:
    matchLabels: {app: midstream}
  template:
    metadata:
      labels: {app: midstream}
    spec:
      # Or Kubernetes would set MIDSTREAM_PORT to the Service's URL.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: midstream}
      containers:
        - name: midstream
          image: midstream:0.1.0
          ports:
            - {name: http, containerPort: 8750}
          env:
            - name: MIDSTREAM_READ_TOKEN
              valueFrom:
                secretKeyRef: {name: midstream, key: read-token}
            - name: MIDSTREAM_WRITE_TOKEN
              valueFrom:
                secretKeyRef: {name: midstream, key: write-token}
            - name: MIDSTREAM_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: midstream, key: admin-token}
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: midstream, key: redis-password}
            - name: MIDSTREAM_REDIS
              value: redis://:$(REDIS_PASSWORD)@midstream-redis:6379
            # It counts only if the line above is taken out. The default would not fit in the limit below.
            - {name: MIDSTREAM_MAX_MEMORY_BYTES, value: "268435456"}
            - {name: MIDSTREAM_RULES, value: /etc/midstream/rules.toml}
          volumeMounts:
            - {name: rules, mountPath: /etc/midstream, readOnly: true}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            # A full Redis still serves reads, and the DELETE that makes room.
            httpGet: {path: "/readyz?need=reads", port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # Keeps serving until the Service has stopped sending requests here.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {cpu: "1", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: rules
          configMap: {name: midstream-rules}
---
# A copy of deploy/rules.toml. A replica reads it as it starts, so restart the Deployment after a change.
apiVersion: v1
kind: ConfigMap
metadata:
  name: midstream-rules
data:
  rules.toml: |
    # For `midstream serve --rules`. In each list, the first rule that fits wins. A [[sketch]] rule configures a sketch
    # when a write creates it; PATCH one that exists already.

    # The StatsD line api.pay.latency:12|ms goes to the sketch api_latency, with the label route=pay.
    [[statsd]]
    match = "api.{route}.latency"
    type = "ms"
    name = "api_latency"

    # For a large fleet: Prometheus gets each route's quantiles across all hosts, and nothing for each host.
    [[sketch]]
    match = "api_latency"
    # Pods come and go, so they get no series. If the sketch fills up even so, new series share one and are not refused.
    labels = { drop = ["pod"], overflow = true }
    export = { by = ["route"], series = false }

    # The middleware's sketch: each route's quantiles, beside those of each series.
    [[sketch]]
    match = "http_request_ms"
    export = { by = ["route"] }
---
apiVersion: v1
kind: Service
metadata:
  name: midstream
spec:
  selector: {app: midstream}
  ports:
    - {name: http, port: 8750, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: midstream
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: midstream}
