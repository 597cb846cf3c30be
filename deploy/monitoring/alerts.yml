# docs/monitoring.md says what to do about each.
groups:
  - name: terrace
    rules:
      - alert: TerraceRegionsUnavailable
        expr: max(terrace_cluster_leaderless_regions) > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $value }} regions have no leader, and serve nothing"}

      - alert: TerraceNoLeadingMaster
        expr: max(terrace_master_leading) == 0 or absent(terrace_master_leading)
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No master leads the cluster"}

      - alert: TerraceStoreDown
        expr: min(terrace_cluster_store_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The store does not answer"}

      - alert: TerraceCorruptData
        expr: sum by (instance) (increase(terrace_call_failures_total{reason="corrupt"}[10m])) > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has met damaged data with no good copy"}

      - alert: TerraceProcessDown
        expr: up{job="terrace"} == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer"}

      - alert: TerraceUnderReplicated
        expr: max(terrace_cluster_underreplicated_regions) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} regions are short of replicas"}

      - alert: TerraceServerCutOff
        expr: terrace_master_silence_seconds > 60
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} hears from no master"}

      - alert: TerraceWritesHeldBack
        expr: terrace_memtable_bytes / terrace_memtable_budget_bytes > 0.85
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot flush as fast as it is written to"}

      - alert: TerraceCallsFailing
        expr: >-
          sum by (instance) (rate(terrace_call_failures_total{reason="unavailable"}[5m]))
          / sum by (instance) (rate(terrace_call_duration_seconds_count[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} fails over 5% of its calls"}

      - alert: TerraceSlowReads
        expr: >-
          histogram_quantile(0.99,
          sum by (instance, le) (rate(terrace_call_duration_seconds_bucket{call="get"}[5m]))) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "One get in a hundred on {{ $labels.instance }} takes over 250 ms"}
