# Two replicas behind nginx on one Redis, with Prometheus and Grafana. It sets no tokens, so it is published on
# loopback only.
x-replica: &replica
  build: .
  environment:
    MIDSTREAM_REDIS: redis://redis:6379
    MIDSTREAM_RULES: /etc/midstream/rules.toml
  volumes: ["./deploy/rules.toml:/etc/midstream/rules.toml:ro"]
  depends_on: [redis]
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped

services:
  midstream-1: *replica
  midstream-2: *replica

  nginx:
    image: nginx:1.28-alpine
    ports: ["127.0.0.1:8750:8750"]
    volumes: ["./deploy/nginx.conf:/etc/nginx/conf.d/default.conf:ro"]
    depends_on: [midstream-1, midstream-2]
    restart: unless-stopped

  redis:
    image: redis:7.4-alpine
    command: [redis-server, /etc/redis.conf]
    volumes: ["./deploy/redis.conf:/etc/redis.conf:ro", "redis:/data"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    # The first two are the image's own, which a command replaces. From 3.9 the last does nothing: set
    # scrape_native_histograms in the job.
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --enable-feature=native-histograms
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/midstream.json
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/midstream.yml:ro
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/midstream.yml:ro
      - ./deploy/grafana/dashboard.json:/etc/grafana/dashboards/midstream.json:ro
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  redis:
  prometheus:
