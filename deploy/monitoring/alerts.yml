# docs/monitoring.md says what each alert means, and what to do about it.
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

      - alert: TerraceStoreRefusesWrites
        expr: min(terrace_cluster_store_writable) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The store refuses writes or deletes"}

      - alert: TerraceFlushesFailing
        expr: terrace_failing_regions > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $value }} regions on {{ $labels.instance }} cannot flush, compact or checkpoint"}

      - alert: TerraceServerWithoutStore
        expr: terrace_store_up == 0 and on () max(terrace_store_up) == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot use the store, and others can"}

      # A server without the store has the alerts above.
      - alert: TerraceServerSick
        expr: terrace_sick == 1 unless on (instance) terrace_store_up == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is sick ({{ $labels.cause }}), and hands its leaderships over"}

      - alert: TerraceArchiveBehind
        expr: terrace_archive_lag_seconds > 10
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has acknowledged writes that are not in the log archive"}

      - alert: TerraceArchiveDamaged
        expr: max(terrace_cluster_archive_damaged_objects) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "An object of the log archive is damaged"}

      - alert: TerraceCollectionFailing
        expr: max(terrace_cluster_collection_failing) == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Unused files are not being deleted from the store"}

      - alert: TerraceScheduleFailing
        expr: max(terrace_cluster_failing_schedules) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Scheduled snapshots or backups are not being made"}

      - alert: TerraceReplicasLagging
        expr: max(terrace_cluster_lagging_regions) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} regions have a replica that has not caught up"}

      - alert: TerraceClockWrong
        expr: terrace_clock_wrong == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has a wrong system clock"}

      - alert: TerraceRegionClocksAhead
        expr: max(terrace_cluster_future_clock_regions) > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $value }} regions have clocks in the future"}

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

      # The counter adds up all regions that the server leads, so 0.5 is one region for half of the time.
      - alert: TerraceWritesStalled
        expr: rate(terrace_write_stall_seconds_total[5m]) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} keeps slowing down or refusing writes"}

      # Writes to a region are slowed above 12 runs, which a burst may reach, and refused at 32.
      - alert: TerraceCompactionBehind
        expr: terrace_level0_runs > 20
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A region on {{ $labels.instance }} has {{ $value }} runs in level 0"}

      - alert: TerraceSlowLogSyncs
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(terrace_raft_sync_seconds_bucket[5m]))) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "One sync in a hundred of the Raft log on {{ $labels.instance }} takes over 100 ms"}

      - alert: TerraceStoreRequestsFailing
        expr: >-
          sum by (instance) (rate(terrace_store_request_failures_total[5m]))
          / sum by (instance) (rate(terrace_store_requests_total[5m])) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Over 5% of the store requests of {{ $labels.instance }} fail"}

      - alert: TerraceQuotaNearlyFull
        expr: terrace_cluster_fullest_quota_ratio > 0.9
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "A table or a token has used {{ $value | humanizePercentage }} of its quota of stored bytes"}

      # The copy's cluster has the series too, so this fires there when the source is lost.
      - alert: TerraceStandbyBehind
        expr: terrace_standby_lag_seconds > 300
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The standby of table {{ $labels.table }} is {{ $value | humanizeDuration }} behind"}

      # Two weeks leave time to act, and a 90-day certificate that is renewed automatically never gets so near its end.
      - alert: TerraceCertificateExpiring
        expr: terrace_certificate_expiry_seconds - time() < 14 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} has {{ $value | humanizeDuration }} left"

      - alert: TerraceCertificateReloadFailing
        expr: terrace_certificate_reload_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot use its new certificate files, and would not restart with them"}
