# Stillpoint's alerts. `playbook` is a path in Stillpoint's repository. alerts.test.yml holds the cases.
#
# Thresholds that depend on settings are gauges, so one file serves every environment.
# A rule with `offset` must not miss a single event. `increase` alone is blind to one that came before the first scrape,
# such as a repair at start-up, so the rule also asks whether the count is what it was before the window.

groups:
  - name: stillpoint-servers
    rules:
      - alert: StillpointDaemonDown
        expr: up{job="stillpoint"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon does not answer, so no agent can checkpoint or resume.
          playbook: playbooks/daemon-crash.md

      - alert: StillpointL1Down
        expr: stillpoint_server_up{server="l1"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: L1 is down or still loading, so agents have no working memory.
          playbook: playbooks/l1-crash.md

      - alert: StillpointSecondaryDown
        expr: stillpoint_server_up{server="secondary"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The secondary is down or still loading, so checkpoints fail.
          playbook: playbooks/secondary-lost.md

      - alert: StillpointPostgresDown
        expr: stillpoint_server_up{server="postgres"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: PostgreSQL is down, so checkpoints, restores and resumes fail.
          playbook: playbooks/postgres-down.md

      - alert: StillpointL2Down
        expr: stillpoint_server_up{server="l2"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: L2 is down or still loading, so agents have no cache.
          playbook: playbooks/l2-lost.md

      - alert: StillpointPostgresBehind
        expr: stillpoint_postgres_behind == 1
        labels: {severity: critical}
        annotations:
          summary: PostgreSQL is empty or older than the secondary or the archive.
          playbook: playbooks/postgres-behind.md

      - alert: StillpointWritesRefused
        expr: stillpoint_server_writable == 0 and stillpoint_server_up == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.server }} is up but refuses writes."
          playbook: playbooks/disk-full.md

      - alert: StillpointL1Restarted
        expr: increase(stillpoint_server_restarts_total{server="l1"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: L1 was restarted, and agents may have to resume.
          playbook: playbooks/l1-crash.md

      - alert: StillpointSecondaryRestarted
        expr: increase(stillpoint_server_restarts_total{server="secondary"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The secondary was restarted, and may need refilling.
          playbook: playbooks/secondary-lost.md

      - alert: StillpointCrashLoop
        expr: increase(stillpoint_server_restarts_total[15m]) >= 3
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.server }} keeps dying or freezing."
          playbook: playbooks/crash-loop.md

      # A panic during start-up comes before the first scrape, so it shows as no increase.
      - alert: StillpointPanicked
        expr: >-
          increase(stillpoint_panics_total[15m]) > 0
          or (stillpoint_panics_total > 0 unless stillpoint_panics_total offset 15m)
        labels: {severity: warning}
        annotations:
          summary: The daemon has panicked, and a call or a background job was cut short.
          playbook: playbooks/daemon-panic.md

      - alert: StillpointJobKeepsDying
        expr: increase(stillpoint_job_restarts_total[15m]) >= 3
        labels: {severity: critical}
        annotations:
          summary: The background job {{ $labels.task }} keeps dying, so its work is not done.
          playbook: playbooks/daemon-panic.md

      # A server that stays down raises its own alert. One that keeps stalling can answer every scrape.
      - alert: StillpointBreakerTripping
        expr: increase(stillpoint_breaker_trips_total[15m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: The breaker of {{ $labels.server }} keeps opening, and calls to it fail meanwhile.
          playbook: playbooks/crash-loop.md

      - alert: StillpointFilesRepaired
        expr: |
          increase(stillpoint_file_repairs_total[1h]) > 0
          or (stillpoint_file_repairs_total > 0
            unless stillpoint_file_repairs_total == last_over_time(stillpoint_file_repairs_total[1d] offset 1h))
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} started from repaired files, and may have lost writes."
          playbook: playbooks/aof-damaged.md

      - alert: StillpointDiskFilling
        expr: stillpoint_disk_used_ratio > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The volume of {{ $labels.server }} is over 80 % full.
          playbook: playbooks/disk-full.md

      - alert: StillpointMemoryHigh
        expr: stillpoint_server_used_bytes{server=~"l1|secondary"} / stillpoint_server_max_bytes > 0.9
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.server }} is over 90 % of its maxmemory, and refuses writes at 100 %."
          playbook: playbooks/memory-pressure.md

  - name: stillpoint-checkpoints
    rules:
      - alert: StillpointCheckpointErrors
        expr: |
          increase(checkpoint_save_errors_total[15m]) > 0
          or (checkpoint_save_errors_total > 0
            unless checkpoint_save_errors_total == last_over_time(checkpoint_save_errors_total[1d] offset 15m))
        labels: {severity: critical}
        annotations:
          summary: A checkpoint failed.
          playbook: playbooks/checkpoint-errors.md

      - alert: StillpointConsistencyErrors
        expr: |
          increase(checkpoint_consistency_errors_total[15m]) > 0
          or (checkpoint_consistency_errors_total > 0
            unless checkpoint_consistency_errors_total == last_over_time(checkpoint_consistency_errors_total[1d] offset 15m))
        labels: {severity: critical}
        annotations:
          summary: A copy of a checkpoint was found damaged or missing.
          playbook: playbooks/secondary-corrupt.md

      - alert: StillpointFrequentFallback
        expr: |
          sum without (tier) (increase(dual_recovery_tier_used{tier!="l1"}[1h])) >= 5
          and sum without (tier) (increase(dual_recovery_tier_used{tier!="l1"}[1h]))
            / sum without (tier) (increase(dual_recovery_tier_used[1h])) > 0.2
        labels: {severity: warning}
        annotations:
          summary: Recoveries often fall back from L1 to a checkpoint store.
          playbook: playbooks/frequent-fallback.md

      # `unknown` is left out: it is also the answer for an agent that has not started.
      - alert: StillpointStateReadsFallBack
        expr: |
          sum without (source) (rate(stillpoint_state_reads_total{source!~"l1|unknown"}[10m]))
            / sum without (source) (rate(stillpoint_state_reads_total{source!="unknown"}[10m])) > 0.2
          and sum without (source) (rate(stillpoint_state_reads_total{source!="unknown"}[10m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Reads of agents' state often get a checkpoint in place of L1.
          playbook: playbooks/frequent-fallback.md

      - alert: StillpointScrubFailed
        expr: stillpoint_last_scrub_success == 0
        labels: {severity: warning}
        annotations:
          summary: The last scrub found a checkpoint that it could not verify or repair.
          playbook: playbooks/both-corrupt.md

      - alert: StillpointDrillFailed
        expr: stillpoint_last_drill_success == 0
        labels: {severity: warning}
        annotations:
          summary: The last drill missed its objective.
          playbook: playbooks/drill-failed.md

  - name: stillpoint-l1
    rules:
      # The daemon starts a rewrite at this size. `for` gives it time to work.
      - alert: StillpointL1AofLarge
        expr: redis_l1_aof_current_size_bytes > stillpoint_aof_rewrite_threshold_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: L1's AOF stays over the size at which it is rewritten.
          playbook: playbooks/slow-persistence.md

      # An idle server takes no snapshots. `for` covers the one that its next write starts.
      - alert: StillpointL1SnapshotOverdue
        expr: |
          redis_l1_rdb_last_save_time > stillpoint_l1_rdb_max_age_seconds
          and ignoring (server) stillpoint_redis_rdb_unsaved_changes{server="l1"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: L1 has changes, and its snapshot is overdue.
          playbook: playbooks/slow-persistence.md

      - alert: StillpointL1SnapshotSlow
        expr: redis_l1_bgsave_in_progress == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: L1 has been taking a snapshot for over a minute.
          playbook: playbooks/slow-persistence.md

      - alert: StillpointL1AofRewriteSlow
        expr: redis_l1_aof_last_rewrite_duration_sec > 300
        labels: {severity: warning}
        annotations:
          summary: L1's last AOF rewrite took over five minutes.
          playbook: playbooks/slow-persistence.md

      - alert: StillpointAofFsyncDelayed
        expr: increase(stillpoint_redis_aof_delayed_fsyncs_total[10m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.server }} is slow, so a power cut would lose more than usual.
          playbook: playbooks/slow-persistence.md

  - name: stillpoint-l2
    rules:
      - alert: StillpointL2ColdStart
        expr: |
          increase(stillpoint_l2_cold_starts_total[15m]) > 0
          or (stillpoint_l2_cold_starts_total > 0
            unless stillpoint_l2_cold_starts_total == last_over_time(stillpoint_l2_cold_starts_total[1d] offset 15m))
        labels: {severity: warning}
        annotations:
          summary: L2 came back empty.
          playbook: playbooks/l2-lost.md

      - alert: StillpointL2HitRateLow
        expr: |
          rate(redis_l2_keyspace_hits_total[10m])
            / (rate(redis_l2_keyspace_hits_total[10m]) + rate(redis_l2_keyspace_misses_total[10m])) < 0.8
          and rate(redis_l2_keyspace_hits_total[10m]) + rate(redis_l2_keyspace_misses_total[10m]) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: L2's hit rate is under 80 %.
          playbook: playbooks/l2-cache.md

      # Redis counts a stale entry as a hit.
      - alert: StillpointL2MostlyStale
        expr: |
          sum without (status) (rate(stillpoint_cache_reads_total{status="stale"}[10m]))
            / sum without (status) (rate(stillpoint_cache_reads_total[10m])) > 0.5
          and sum without (status) (rate(stillpoint_cache_reads_total[10m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over half of the cache's reads find a stale entry.
          playbook: playbooks/l2-cache.md

      - alert: StillpointL2MemoryHigh
        expr: redis_l2_used_memory_bytes / ignoring (server) stillpoint_server_max_bytes{server="l2"} > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: L2 is over 90 % of its maxmemory.
          playbook: playbooks/l2-cache.md

      # This metric is in hours.
      - alert: StillpointL2SnapshotOverdue
        expr: |
          redis_l2_rdb_last_save_time > 25
          and ignoring (server) stillpoint_redis_rdb_unsaved_changes{server="l2"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: L2 has changes, and no snapshot for over 25 hours.
          playbook: playbooks/slow-persistence.md

  # These series exist only with `archive.url`.
  - name: stillpoint-archive
    rules:
      - alert: StillpointArchiveFailing
        expr: stillpoint_archive_last_run_success == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The last run of the archive failed.
          playbook: playbooks/archive-failing.md

      # The time is 0 before the first run, which `for` gives two hours to come.
      - alert: StillpointArchiveOverdue
        expr: stillpoint_archive_backlog > 0 and time() - stillpoint_archive_last_run_timestamp_seconds > 25 * 3600
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: Checkpoints wait for the archive, and no run has ended for over 25 hours.
          playbook: playbooks/archive-failing.md

  - name: stillpoint-lifecycle
    rules:
      - alert: StillpointPausesNearDeadline
        expr: stillpoint_pauses_near_deadline > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A paused agent goes stale, or a stale one is purged, within a day.
          playbook: playbooks/long-pause.md

      # Retries come at least every five minutes, so the window always holds one.
      - alert: StillpointWebhookFailing
        expr: stillpoint_outbox_backlog > 0 and increase(stillpoint_webhook_failures_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Notifications are not reaching the webhook.
          playbook: playbooks/webhook-failing.md
