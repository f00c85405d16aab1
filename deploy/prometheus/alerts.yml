groups:
  - name: midstream
    rules:
      - alert: MidstreamReplicaDown
        expr: up{job="midstream-replicas"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: MidstreamSketchesNotScraped
        expr: up{job="midstream-sketches"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Sketches cannot be scraped, so no alert on them can fire.

      - alert: MidstreamStoreFailing
        expr: sum(rate(midstream_store_errors_total{reason="store_unavailable"}[2m])) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The store is away, full or read-only. The replicas' logs say which.

      - alert: MidstreamStateDamaged
        expr: sum(increase(midstream_store_errors_total{reason="damaged"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A sketch fails its checks. The replicas' logs name it.

      - alert: MidstreamAtALimit
        expr: sum by (reason) (rate(midstream_refusals_total{reason=~"(series|sketch|key|memory|udp)_limit|udp_dropped"}[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Writes are refused with {{ $labels.reason }}. Each replica's /v1/refusals says more."

      # One to copy for your own sketches. It tests the lower bound, so the sketch's error alone cannot fire it.
      - alert: CheckoutMedianHigh
        expr: midstream_merged_values_lower{sketch="checkout_ms", q="0.5"} > 250
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The fleet's median checkout takes at least {{ $value }} ms."
