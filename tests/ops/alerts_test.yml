# Every series is healthy for half an hour, when no alert may fire, and then unhealthy, when each must.
rule_files: [../../deploy/monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'terrace_cluster_leaderless_regions', values: 0x30 2x30}
      - {series: 'terrace_master_leading', values: 1x30 0x30}
      - {series: 'terrace_cluster_store_up', values: 1x30 0x30}
      - {series: 'terrace_call_failures_total{reason="corrupt"}', values: 0x30 0+1x30}
      - {series: 'terrace_cluster_store_writable', values: 1x30 0x30}
      - {series: 'terrace_failing_regions', values: 0x30 1x30}
      - {series: 'terrace_archive_lag_seconds', values: 1x30 0+60x30}
      - {series: 'terrace_cluster_archive_damaged_objects', values: 0x30 1x30}
      - {series: 'terrace_cluster_collection_failing', values: 0x30 1x30}
      - {series: 'terrace_cluster_failing_schedules', values: 0x30 1x30}
      - {series: 'terrace_cluster_lagging_regions', values: 0x30 1x30}
      - {series: 'terrace_clock_wrong', values: 0x30 1x30}
      - {series: 'terrace_cluster_future_clock_regions', values: 0x30 1x30}
      - {series: 'terrace_store_up{instance="a"}', values: 1x30 0x30}
      - {series: 'terrace_store_up{instance="b"}', values: 1x60}
      - {series: 'terrace_sick{instance="a",cause="store"}', values: 0x30 1x30}
      - {series: 'terrace_sick{instance="b",cause="slow_disk"}', values: 0x30 1x30}
      - {series: 'up{job="terrace"}', values: 1x30 0x30}
      - {series: 'terrace_cluster_underreplicated_regions', values: 0x30 1x30}
      - {series: 'terrace_master_silence_seconds', values: 0x30 0+60x30}
      - {series: 'terrace_memtable_bytes', values: 50x30 90x30}
      - {series: 'terrace_memtable_budget_bytes', values: 100x60}
      - {series: 'terrace_call_failures_total{reason="unavailable"}', values: 0x30 0+20x30}
      - {series: 'terrace_call_duration_seconds_count', values: 0+100x60}
      - {series: 'terrace_call_duration_seconds_bucket{call="get",le="0.25"}', values: 0+100x30 3000+50x30}
      - {series: 'terrace_call_duration_seconds_bucket{call="get",le="1"}', values: 0+100x60}
      - {series: 'terrace_call_duration_seconds_bucket{call="get",le="+Inf"}', values: 0+100x60}
      - {series: 'terrace_write_stall_seconds_total', values: 0+20x30 600+60x30}
      - {series: 'terrace_level0_runs', values: 13x30 25x30}
      - {series: 'terrace_raft_sync_seconds_bucket{le="0.1"}', values: 0+100x30 3000+90x30}
      - {series: 'terrace_raft_sync_seconds_bucket{le="1"}', values: 0+100x60}
      - {series: 'terrace_raft_sync_seconds_bucket{le="+Inf"}', values: 0+100x60}
      - {series: 'terrace_store_requests_total{kind="get",purpose="user_read"}', values: 0+90x60}
      - {series: 'terrace_store_requests_total{kind="put",purpose="flush"}', values: 0+10x60}
      - {series: 'terrace_store_request_failures_total{kind="put",purpose="flush"}', values: 0+2x30 60+10x30}
      - {series: 'terrace_cluster_fullest_quota_ratio', values: 0.8x30 0.95x30}
      - {series: 'terrace_standby_lag_seconds{table="t",role="standby"}', values: 2x30 400x30}
      # The test's clock starts at 0, so 1211700 is two weeks away at minute 35.
      - {series: 'terrace_certificate_expiry_seconds{certificate="node"}', values: 1211700x60}
      - {series: 'terrace_certificate_expiry_seconds{certificate="ca"}', values: 300000000x60}
      - {series: 'terrace_certificate_reload_failing', values: 0x30 1x30}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 29m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 59m
        exp_samples:
          - {labels: '{alertname="TerraceRegionsUnavailable"}', value: 1}
          - {labels: '{alertname="TerraceNoLeadingMaster"}', value: 1}
          - {labels: '{alertname="TerraceStoreDown"}', value: 1}
          - {labels: '{alertname="TerraceCorruptData"}', value: 1}
          - {labels: '{alertname="TerraceStoreRefusesWrites"}', value: 1}
          - {labels: '{alertname="TerraceFlushesFailing"}', value: 1}
          - {labels: '{alertname="TerraceServerWithoutStore"}', value: 1}
          - {labels: '{alertname="TerraceServerSick"}', value: 1}
          - {labels: '{alertname="TerraceArchiveBehind"}', value: 1}
          - {labels: '{alertname="TerraceArchiveDamaged"}', value: 1}
          - {labels: '{alertname="TerraceCollectionFailing"}', value: 1}
          - {labels: '{alertname="TerraceScheduleFailing"}', value: 1}
          - {labels: '{alertname="TerraceReplicasLagging"}', value: 1}
          - {labels: '{alertname="TerraceClockWrong"}', value: 1}
          - {labels: '{alertname="TerraceRegionClocksAhead"}', value: 1}
          - {labels: '{alertname="TerraceProcessDown"}', value: 1}
          - {labels: '{alertname="TerraceUnderReplicated"}', value: 1}
          - {labels: '{alertname="TerraceServerCutOff"}', value: 1}
          - {labels: '{alertname="TerraceWritesHeldBack"}', value: 1}
          - {labels: '{alertname="TerraceCallsFailing"}', value: 1}
          - {labels: '{alertname="TerraceSlowReads"}', value: 1}
          - {labels: '{alertname="TerraceWritesStalled"}', value: 1}
          - {labels: '{alertname="TerraceCompactionBehind"}', value: 1}
          - {labels: '{alertname="TerraceSlowLogSyncs"}', value: 1}
          - {labels: '{alertname="TerraceStoreRequestsFailing"}', value: 1}
          - {labels: '{alertname="TerraceQuotaNearlyFull"}', value: 1}
          - {labels: '{alertname="TerraceStandbyBehind"}', value: 1}
          - {labels: '{alertname="TerraceCertificateExpiring"}', value: 1}
          - {labels: '{alertname="TerraceCertificateReloadFailing"}', value: 1}
