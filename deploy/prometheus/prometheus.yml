global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # Every replica has the same sketches, so they are scraped once, through the load balancer.
  - job_name: midstream-sketches
    metrics_path: /metrics/sketches
    honor_labels: true
    # For a sketch of 10,000 series, which a replica may first have to fetch from Redis. Keep Grafana's
    # timeInterval equal to this interval.
    scrape_interval: 15s
    scrape_timeout: 14s
    static_configs:
      - targets: ["nginx:8750"]

  # Prometheus must be started with --enable-feature=native-histograms. From 3.8, add scrape_native_histograms: true
  # here instead. The counts are cumulative, so a longer interval loses no value.
  - job_name: midstream-histograms
    metrics_path: /metrics/histograms
    honor_labels: true
    scrape_interval: 15s
    scrape_timeout: 14s
    static_configs:
      - targets: ["nginx:8750"]

  - job_name: midstream-replicas
    metrics_path: /metrics/service
    static_configs:
      - targets: ["midstream-1:8750", "midstream-2:8750"]
