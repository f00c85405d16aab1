rule_files: [alerts.yml]

tests:
  - name: targets that are down
    interval: 1m
    input_series:
      - {series: 'up{job="midstream-replicas", instance="a"}', values: "1 1 0x10"}
      - {series: 'up{job="midstream-replicas", instance="b"}', values: "1x12"}
      - {series: 'up{job="midstream-sketches"}', values: "1 0 1 1 0x8"}
    alert_rule_test:
      - {alertname: MidstreamReplicaDown, eval_time: 3m}
      - alertname: MidstreamReplicaDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, job: midstream-replicas, instance: a}
            exp_annotations: {summary: a does not answer.}
      - {alertname: MidstreamSketchesNotScraped, eval_time: 5m}
      - alertname: MidstreamSketchesNotScraped
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: midstream-sketches}
            exp_annotations: {summary: "Sketches cannot be scraped, so no alert on them can fire."}

  - name: a short failover does not page, and an outage does
    interval: 30s
    input_series:
      - {series: 'midstream_store_errors_total{reason="store_unavailable"}', values: "0 0 5x17 5+10x20"}
      - {series: 'midstream_store_errors_total{reason="damaged"}', values: "0x20 1x20"}
    alert_rule_test:
      - {alertname: MidstreamStoreFailing, eval_time: 4m}
      - alertname: MidstreamStoreFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The store is away, full or read-only. The replicas' logs say which."}
      - {alertname: MidstreamStateDamaged, eval_time: 9m}
      - alertname: MidstreamStateDamaged
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "A sketch fails its checks. The replicas' logs name it."}

  - name: a cap or a dropped datagram warns, and a sender's mistake does not
    interval: 1m
    input_series:
      - {series: 'midstream_refusals_total{reason="series_limit"}', values: "0+5x10"}
      - {series: 'midstream_refusals_total{reason="udp_dropped"}', values: "0+5x10"}
      - {series: 'midstream_refusals_total{reason="invalid"}', values: "0+5x10"}
    alert_rule_test:
      - alertname: MidstreamAtALimit
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, reason: series_limit}
            exp_annotations: {summary: "Writes are refused with series_limit. Each replica's /v1/refusals says more."}
          - exp_labels: {severity: warning, reason: udp_dropped}
            exp_annotations: {summary: "Writes are refused with udp_dropped. Each replica's /v1/refusals says more."}

  - name: a slow median
    interval: 1m
    input_series:
      - {series: 'midstream_merged_values_lower{sketch="checkout_ms", q="0.5"}', values: "249x9 260x10"}
      - {series: 'midstream_merged_values_lower{sketch="checkout_ms", q="0.99"}', values: "900x20"}
    alert_rule_test:
      - {alertname: CheckoutMedianHigh, eval_time: 9m}
      - alertname: CheckoutMedianHigh
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, sketch: checkout_ms, q: "0.5"}
            exp_annotations: {summary: "The fleet's median checkout takes at least 260 ms."}
