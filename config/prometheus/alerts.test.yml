# promtool test rules config/prometheus/alerts.test.yml
# Samples are a minute apart. Every alert has a case in which it fires, and a near miss.

rule_files:
  - alerts.yml

tests:
  - name: "StillpointDaemonDown: the scrape keeps failing"
    interval: 1m
    input_series:
      - {series: 'up{job="stillpoint"}', values: 1 0x5}
    alert_rule_test:
      - alertname: StillpointDaemonDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: stillpoint}
            exp_annotations:
              summary: The daemon does not answer, so no agent can checkpoint or resume.
              playbook: playbooks/daemon-crash.md
  - name: "StillpointDaemonDown: one scrape fails"
    interval: 1m
    input_series:
      - {series: 'up{job="stillpoint"}', values: 1 0 1x5}
    alert_rule_test:
      - {alertname: StillpointDaemonDown, eval_time: 1m, exp_alerts: []}
      - {alertname: StillpointDaemonDown, eval_time: 2m, exp_alerts: []}

  - name: "StillpointL1Down: l1 stays down"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_up{server="l1"}', values: 1 0x10}
    alert_rule_test:
      - alertname: StillpointL1Down
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, server: l1}
            exp_annotations:
              summary: L1 is down or still loading, so agents have no working memory.
              playbook: playbooks/l1-crash.md
  - name: "StillpointL1Down: l1 is back at the next scrape"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_up{server="l1"}', values: 1 0 1x10}
    alert_rule_test:
      - {alertname: StillpointL1Down, eval_time: 1m, exp_alerts: []}
      - {alertname: StillpointL1Down, eval_time: 2m, exp_alerts: []}

  - name: "StillpointSecondaryDown: secondary stays down"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_up{server="secondary"}', values: 1 0x10}
    alert_rule_test:
      - alertname: StillpointSecondaryDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, server: secondary}
            exp_annotations:
              summary: The secondary is down or still loading, so checkpoints fail.
              playbook: playbooks/secondary-lost.md
  - name: "StillpointSecondaryDown: secondary is back at the next scrape"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_up{server="secondary"}', values: 1 0 1x10}
    alert_rule_test:
      - {alertname: StillpointSecondaryDown, eval_time: 1m, exp_alerts: []}
      - {alertname: StillpointSecondaryDown, eval_time: 2m, exp_alerts: []}

  - name: "StillpointPostgresDown: postgres stays down"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_up{server="postgres"}', values: 1 0x10}
    alert_rule_test:
      - alertname: StillpointPostgresDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, server: postgres}
            exp_annotations:
              summary: PostgreSQL is down, so checkpoints, restores and resumes fail.
              playbook: playbooks/postgres-down.md
  - name: "StillpointPostgresDown: postgres is back at the next scrape"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_up{server="postgres"}', values: 1 0 1x10}
    alert_rule_test:
      - {alertname: StillpointPostgresDown, eval_time: 1m, exp_alerts: []}
      - {alertname: StillpointPostgresDown, eval_time: 2m, exp_alerts: []}

  - name: "StillpointL2Down: l2 stays down"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_up{server="l2"}', values: 1 0x10}
    alert_rule_test:
      - alertname: StillpointL2Down
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, server: l2}
            exp_annotations:
              summary: L2 is down or still loading, so agents have no cache.
              playbook: playbooks/l2-lost.md
  - name: "StillpointL2Down: l2 is back at the next scrape"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_up{server="l2"}', values: 1 0 1x10}
    alert_rule_test:
      - {alertname: StillpointL2Down, eval_time: 1m, exp_alerts: []}
      - {alertname: StillpointL2Down, eval_time: 2m, exp_alerts: []}

  - name: "StillpointPostgresBehind: an old database comes up"
    interval: 1m
    input_series:
      - {series: 'stillpoint_postgres_behind', values: 0 1}
    alert_rule_test:
      - alertname: StillpointPostgresBehind
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: PostgreSQL is empty or older than the secondary or the archive.
              playbook: playbooks/postgres-behind.md
  - name: "StillpointPostgresBehind: it has been rebuilt"
    interval: 1m
    input_series:
      - {series: 'stillpoint_postgres_behind', values: 1 0}
    alert_rule_test:
      - {alertname: StillpointPostgresBehind, eval_time: 1m, exp_alerts: []}

  - name: "StillpointWritesRefused: a server that is up refuses writes"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_writable{server="l1"}', values: 1 0x5}
      - {series: 'stillpoint_server_up{server="l1"}', values: 1x6}
    alert_rule_test:
      - alertname: StillpointWritesRefused
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, server: l1}
            exp_annotations:
              summary: l1 is up but refuses writes.
              playbook: playbooks/disk-full.md
  - name: "StillpointWritesRefused: a server that is down has an alert of its own"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_writable{server="l1"}', values: 0x6}
      - {series: 'stillpoint_server_up{server="l1"}', values: 0x6}
    alert_rule_test:
      - {alertname: StillpointWritesRefused, eval_time: 5m, exp_alerts: []}

  - name: "StillpointL1Restarted: L1 restarts"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_restarts_total{server="l1"}', values: 0x5 1x5}
    alert_rule_test:
      - alertname: StillpointL1Restarted
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, server: l1}
            exp_annotations:
              summary: L1 was restarted, and agents may have to resume.
              playbook: playbooks/l1-crash.md
  - name: "StillpointL1Restarted: the restart is long past"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_restarts_total{server="l1"}', values: 0 1x30}
    alert_rule_test:
      - {alertname: StillpointL1Restarted, eval_time: 20m, exp_alerts: []}

  - name: "StillpointSecondaryRestarted: the secondary restarts"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_restarts_total{server="secondary"}', values: 0x5 1x5}
    alert_rule_test:
      - alertname: StillpointSecondaryRestarted
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, server: secondary}
            exp_annotations:
              summary: The secondary was restarted, and may need refilling.
              playbook: playbooks/secondary-lost.md
  - name: "StillpointSecondaryRestarted: another server restarts"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_restarts_total{server="secondary"}', values: 0x10}
      - {series: 'stillpoint_server_restarts_total{server="l2"}', values: 0x5 1x5}
    alert_rule_test:
      - {alertname: StillpointSecondaryRestarted, eval_time: 6m, exp_alerts: []}

  - name: "StillpointCrashLoop: three restarts"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_restarts_total{server="postgres"}', values: 0x15 1 2 3x3}
    alert_rule_test:
      - alertname: StillpointCrashLoop
        eval_time: 19m
        exp_alerts:
          - exp_labels: {severity: critical, server: postgres}
            exp_annotations:
              summary: postgres keeps dying or freezing.
              playbook: playbooks/crash-loop.md
  - name: "StillpointCrashLoop: two restarts"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_restarts_total{server="postgres"}', values: 0x15 1 2x4}
    alert_rule_test:
      - {alertname: StillpointCrashLoop, eval_time: 19m, exp_alerts: []}

  - name: "StillpointPanicked: one panic"
    interval: 1m
    input_series:
      - {series: 'stillpoint_panics_total', values: 0x20 1x5}
    alert_rule_test:
      - alertname: StillpointPanicked
        eval_time: 23m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The daemon has panicked, and a call or a background job was cut short.
              playbook: playbooks/daemon-panic.md
  - name: "StillpointPanicked: one before the first scrape"
    interval: 1m
    input_series:
      - {series: 'stillpoint_panics_total', values: 1x5}
    alert_rule_test:
      - alertname: StillpointPanicked
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The daemon has panicked, and a call or a background job was cut short.
              playbook: playbooks/daemon-panic.md
  - name: "StillpointPanicked: one long ago"
    interval: 1m
    input_series:
      - {series: 'stillpoint_panics_total', values: 0x5 1x30}
    alert_rule_test:
      - {alertname: StillpointPanicked, eval_time: 30m, exp_alerts: []}

  - name: "StillpointJobKeepsDying: three restarts"
    interval: 1m
    input_series:
      - {series: 'stillpoint_job_restarts_total{task="leases"}', values: 0x15 1 2 3x3}
    alert_rule_test:
      - alertname: StillpointJobKeepsDying
        eval_time: 19m
        exp_alerts:
          - exp_labels: {severity: critical, task: leases}
            exp_annotations:
              summary: The background job leases keeps dying, so its work is not done.
              playbook: playbooks/daemon-panic.md
  - name: "StillpointJobKeepsDying: one restart"
    interval: 1m
    input_series:
      - {series: 'stillpoint_job_restarts_total{task="leases"}', values: 0x15 1x5}
    alert_rule_test:
      - {alertname: StillpointJobKeepsDying, eval_time: 19m, exp_alerts: []}

  - name: "StillpointBreakerTripping: three stalls in ten minutes"
    interval: 1m
    input_series:
      - {series: 'stillpoint_breaker_trips_total{server="secondary"}', values: 0x5 1x3 2x3 3x3}
    alert_rule_test:
      - alertname: StillpointBreakerTripping
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, server: secondary}
            exp_annotations:
              summary: The breaker of secondary keeps opening, and calls to it fail meanwhile.
              playbook: playbooks/crash-loop.md
  - name: "StillpointBreakerTripping: one long outage"
    interval: 1m
    input_series:
      - {series: 'stillpoint_breaker_trips_total{server="secondary"}', values: 0x5 1x12}
    alert_rule_test:
      - {alertname: StillpointBreakerTripping, eval_time: 16m, exp_alerts: []}

  - name: "StillpointFilesRepaired: a repair raises it at once"
    interval: 1m
    input_series:
      - {series: 'stillpoint_file_repairs_total{server="l1"}', values: 0x20 1x5}
    alert_rule_test:
      - alertname: StillpointFilesRepaired
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, server: l1}
            exp_annotations:
              summary: l1 started from repaired files, and may have lost writes.
              playbook: playbooks/aof-damaged.md
  - name: "StillpointFilesRepaired: a repair before the first scrape counts"
    interval: 1m
    input_series:
      - {series: 'stillpoint_file_repairs_total{server="l1"}', values: 1x5}
    alert_rule_test:
      - alertname: StillpointFilesRepaired
        eval_time: 0m
        exp_alerts:
          - exp_labels: {severity: warning, server: l1}
            exp_annotations:
              summary: l1 started from repaired files, and may have lost writes.
              playbook: playbooks/aof-damaged.md
  - name: "StillpointFilesRepaired: a repair long ago does not, even after a missed scrape"
    interval: 1m
    input_series:
      - {series: 'stillpoint_file_repairs_total{server="l1"}', values: 0 1x18 stale 1x70}
    alert_rule_test:
      - {alertname: StillpointFilesRepaired, eval_time: 80m, exp_alerts: []}
  - name: "StillpointFilesRepaired: a restart of the daemon resets the count"
    interval: 1m
    input_series:
      - {series: 'stillpoint_file_repairs_total{server="l1"}', values: 2x80 0x10}
    alert_rule_test:
      - {alertname: StillpointFilesRepaired, eval_time: 85m, exp_alerts: []}

  - name: "StillpointDiskFilling: 81 % full"
    interval: 1m
    input_series:
      - {series: 'stillpoint_disk_used_ratio{server="secondary"}', values: 0.81x10}
    alert_rule_test:
      - alertname: StillpointDiskFilling
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, server: secondary}
            exp_annotations:
              summary: The volume of secondary is over 80 % full.
              playbook: playbooks/disk-full.md
  - name: "StillpointDiskFilling: 79 % full"
    interval: 1m
    input_series:
      - {series: 'stillpoint_disk_used_ratio{server="secondary"}', values: 0.79x10}
    alert_rule_test:
      - {alertname: StillpointDiskFilling, eval_time: 10m, exp_alerts: []}

  - name: "StillpointMemoryHigh: L1 at 91 %"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_used_bytes{server="l1"}', values: 91x5}
      - {series: 'stillpoint_server_max_bytes{server="l1"}', values: 100x5}
    alert_rule_test:
      - alertname: StillpointMemoryHigh
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, server: l1}
            exp_annotations:
              summary: l1 is over 90 % of its maxmemory, and refuses writes at 100 %.
              playbook: playbooks/memory-pressure.md
  - name: "StillpointMemoryHigh: the secondary at 85 % is shedding, and L1 has no limit"
    interval: 1m
    input_series:
      - {series: 'stillpoint_server_used_bytes{server="secondary"}', values: 85x5}
      - {series: 'stillpoint_server_max_bytes{server="secondary"}', values: 100x5}
      - {series: 'stillpoint_server_used_bytes{server="l1"}', values: 500x5}
    alert_rule_test:
      - {alertname: StillpointMemoryHigh, eval_time: 5m, exp_alerts: []}

  - name: "StillpointCheckpointErrors: a failure raises it at once"
    interval: 1m
    input_series:
      - {series: 'checkpoint_save_errors_total', values: 0x20 1x5}
    alert_rule_test:
      - alertname: StillpointCheckpointErrors
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A checkpoint failed.
              playbook: playbooks/checkpoint-errors.md
  - name: "StillpointCheckpointErrors: a failure before the first scrape counts"
    interval: 1m
    input_series:
      - {series: 'checkpoint_save_errors_total', values: 1x5}
    alert_rule_test:
      - alertname: StillpointCheckpointErrors
        eval_time: 0m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A checkpoint failed.
              playbook: playbooks/checkpoint-errors.md
  - name: "StillpointCheckpointErrors: a failure long ago does not, even after a missed scrape"
    interval: 1m
    input_series:
      - {series: 'checkpoint_save_errors_total', values: 0 1x18 stale 1x70}
    alert_rule_test:
      - {alertname: StillpointCheckpointErrors, eval_time: 35m, exp_alerts: []}
      - {alertname: StillpointCheckpointErrors, eval_time: 80m, exp_alerts: []}
  - name: "StillpointCheckpointErrors: a restart of the daemon resets the count"
    interval: 1m
    input_series:
      - {series: 'checkpoint_save_errors_total', values: 2x80 0x10}
    alert_rule_test:
      - {alertname: StillpointCheckpointErrors, eval_time: 85m, exp_alerts: []}

  - name: "StillpointConsistencyErrors: a bad copy raises it at once"
    interval: 1m
    input_series:
      - {series: 'checkpoint_consistency_errors_total', values: 0x20 1x5}
    alert_rule_test:
      - alertname: StillpointConsistencyErrors
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A copy of a checkpoint was found damaged or missing.
              playbook: playbooks/secondary-corrupt.md
  - name: "StillpointConsistencyErrors: a bad copy before the first scrape counts"
    interval: 1m
    input_series:
      - {series: 'checkpoint_consistency_errors_total', values: 1x5}
    alert_rule_test:
      - alertname: StillpointConsistencyErrors
        eval_time: 0m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A copy of a checkpoint was found damaged or missing.
              playbook: playbooks/secondary-corrupt.md
  - name: "StillpointConsistencyErrors: a bad copy long ago does not, even after a missed scrape"
    interval: 1m
    input_series:
      - {series: 'checkpoint_consistency_errors_total', values: 0 1x18 stale 1x70}
    alert_rule_test:
      - {alertname: StillpointConsistencyErrors, eval_time: 35m, exp_alerts: []}
      - {alertname: StillpointConsistencyErrors, eval_time: 80m, exp_alerts: []}
  - name: "StillpointConsistencyErrors: a restart of the daemon resets the count"
    interval: 1m
    input_series:
      - {series: 'checkpoint_consistency_errors_total', values: 2x80 0x10}
    alert_rule_test:
      - {alertname: StillpointConsistencyErrors, eval_time: 85m, exp_alerts: []}

  - name: "StillpointFrequentFallback: half of the recoveries fall back"
    interval: 1m
    input_series:
      - {series: 'dual_recovery_tier_used{tier="l1"}', values: 0+2x60}
      - {series: 'dual_recovery_tier_used{tier="secondary"}', values: 0+1x60}
      - {series: 'dual_recovery_tier_used{tier="postgres"}', values: 0+1x60}
    alert_rule_test:
      - alertname: StillpointFrequentFallback
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Recoveries often fall back from L1 to a checkpoint store.
              playbook: playbooks/frequent-fallback.md
  - name: "StillpointFrequentFallback: one in a hundred falls back"
    interval: 1m
    input_series:
      - {series: 'dual_recovery_tier_used{tier="l1"}', values: 0+99x60}
      - {series: 'dual_recovery_tier_used{tier="secondary"}', values: 0+1x60}
    alert_rule_test:
      - {alertname: StillpointFrequentFallback, eval_time: 60m, exp_alerts: []}
  - name: "StillpointFrequentFallback: the only recovery falls back"
    interval: 1m
    input_series:
      - {series: 'dual_recovery_tier_used{tier="l1"}', values: 0x60}
      - {series: 'dual_recovery_tier_used{tier="postgres"}', values: 0x30 1x30}
    alert_rule_test:
      - {alertname: StillpointFrequentFallback, eval_time: 60m, exp_alerts: []}

  - name: "StillpointStateReadsFallBack: three reads in ten"
    interval: 1m
    input_series:
      - {series: 'stillpoint_state_reads_total{source="l1"}', values: 0+70x30}
      - {series: 'stillpoint_state_reads_total{source="secondary"}', values: 0+15x30}
      - {series: 'stillpoint_state_reads_total{source="postgres"}', values: 0+15x30}
    alert_rule_test:
      - alertname: StillpointStateReadsFallBack
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Reads of agents' state often get a checkpoint in place of L1.
              playbook: playbooks/frequent-fallback.md
  - name: "StillpointStateReadsFallBack: one in ten, and many of unknown agents"
    interval: 1m
    input_series:
      - {series: 'stillpoint_state_reads_total{source="l1"}', values: 0+90x30}
      - {series: 'stillpoint_state_reads_total{source="secondary"}', values: 0+10x30}
      - {series: 'stillpoint_state_reads_total{source="unknown"}', values: 0+100x30}
    alert_rule_test:
      - {alertname: StillpointStateReadsFallBack, eval_time: 30m, exp_alerts: []}
  - name: "StillpointStateReadsFallBack: there are few reads"
    interval: 1m
    input_series:
      - {series: 'stillpoint_state_reads_total{source="l1"}', values: 0x30}
      - {series: 'stillpoint_state_reads_total{source="secondary"}', values: 0+1x30}
    alert_rule_test:
      - {alertname: StillpointStateReadsFallBack, eval_time: 30m, exp_alerts: []}

  - name: "StillpointScrubFailed: a scrub fails"
    interval: 1m
    input_series:
      - {series: 'stillpoint_last_scrub_success', values: 1 0}
    alert_rule_test:
      - alertname: StillpointScrubFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The last scrub found a checkpoint that it could not verify or repair.
              playbook: playbooks/both-corrupt.md
  - name: "StillpointScrubFailed: the next one passes"
    interval: 1m
    input_series:
      - {series: 'stillpoint_last_scrub_success', values: 0 1}
    alert_rule_test:
      - {alertname: StillpointScrubFailed, eval_time: 1m, exp_alerts: []}

  - name: "StillpointDrillFailed: a drill misses"
    interval: 1m
    input_series:
      - {series: 'stillpoint_last_drill_success', values: 1 0}
    alert_rule_test:
      - alertname: StillpointDrillFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The last drill missed its objective.
              playbook: playbooks/drill-failed.md
  - name: "StillpointDrillFailed: the next one passes"
    interval: 1m
    input_series:
      - {series: 'stillpoint_last_drill_success', values: 0 1}
    alert_rule_test:
      - {alertname: StillpointDrillFailed, eval_time: 1m, exp_alerts: []}

  - name: "StillpointL1AofLarge: the AOF stays at 11 GB"
    interval: 1m
    input_series:
      - {series: 'redis_l1_aof_current_size_bytes', values: 11e9x10}
      - {series: 'stillpoint_aof_rewrite_threshold_bytes', values: 10737418240x10}
    alert_rule_test:
      - alertname: StillpointL1AofLarge
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: L1's AOF stays over the size at which it is rewritten.
              playbook: playbooks/slow-persistence.md
  - name: "StillpointL1AofLarge: a rewrite shrinks it"
    interval: 1m
    input_series:
      - {series: 'redis_l1_aof_current_size_bytes', values: 11e9x3 2e9x6}
      - {series: 'stillpoint_aof_rewrite_threshold_bytes', values: 10737418240x10}
    alert_rule_test:
      - {alertname: StillpointL1AofLarge, eval_time: 3m, exp_alerts: []}
      - {alertname: StillpointL1AofLarge, eval_time: 6m, exp_alerts: []}

  - name: "StillpointL1SnapshotOverdue: changes wait for over 600 s"
    interval: 1m
    input_series:
      - {series: 'redis_l1_rdb_last_save_time', values: 601+60x5}
      - {series: 'stillpoint_l1_rdb_max_age_seconds', values: 600x5}
      - {series: 'stillpoint_redis_rdb_unsaved_changes{server="l1"}', values: 7x5}
    alert_rule_test:
      - alertname: StillpointL1SnapshotOverdue
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: L1 has changes, and its snapshot is overdue.
              playbook: playbooks/slow-persistence.md
  - name: "StillpointL1SnapshotOverdue: L1 is idle, though L2 is not"
    interval: 1m
    input_series:
      - {series: 'redis_l1_rdb_last_save_time', values: 9000+60x5}
      - {series: 'stillpoint_l1_rdb_max_age_seconds', values: 600x5}
      - {series: 'stillpoint_redis_rdb_unsaved_changes{server="l1"}', values: 0x5}
      - {series: 'stillpoint_redis_rdb_unsaved_changes{server="l2"}', values: 7x5}
    alert_rule_test:
      - {alertname: StillpointL1SnapshotOverdue, eval_time: 5m, exp_alerts: []}
  - name: "StillpointL1SnapshotOverdue: development saves less often"
    interval: 1m
    input_series:
      - {series: 'redis_l1_rdb_last_save_time', values: 3000+60x5}
      - {series: 'stillpoint_l1_rdb_max_age_seconds', values: 7200x5}
      - {series: 'stillpoint_redis_rdb_unsaved_changes{server="l1"}', values: 7x5}
    alert_rule_test:
      - {alertname: StillpointL1SnapshotOverdue, eval_time: 5m, exp_alerts: []}

  - name: "StillpointL1SnapshotSlow: a snapshot takes two minutes"
    interval: 1m
    input_series:
      - {series: 'redis_l1_bgsave_in_progress', values: 0 1 1 1}
    alert_rule_test:
      - alertname: StillpointL1SnapshotSlow
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: L1 has been taking a snapshot for over a minute.
              playbook: playbooks/slow-persistence.md
  - name: "StillpointL1SnapshotSlow: a snapshot is seen once"
    interval: 1m
    input_series:
      - {series: 'redis_l1_bgsave_in_progress', values: 0 1 0 0}
    alert_rule_test:
      - {alertname: StillpointL1SnapshotSlow, eval_time: 1m, exp_alerts: []}
      - {alertname: StillpointL1SnapshotSlow, eval_time: 2m, exp_alerts: []}

  - name: "StillpointL1AofRewriteSlow: 301 s"
    interval: 1m
    input_series:
      - {series: 'redis_l1_aof_last_rewrite_duration_sec', values: 0 301}
    alert_rule_test:
      - alertname: StillpointL1AofRewriteSlow
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: L1's last AOF rewrite took over five minutes.
              playbook: playbooks/slow-persistence.md
  - name: "StillpointL1AofRewriteSlow: 300 s"
    interval: 1m
    input_series:
      - {series: 'redis_l1_aof_last_rewrite_duration_sec', values: 0 300}
    alert_rule_test:
      - {alertname: StillpointL1AofRewriteSlow, eval_time: 1m, exp_alerts: []}

  - name: "StillpointAofFsyncDelayed: a delay each minute"
    interval: 1m
    input_series:
      - {series: 'stillpoint_redis_aof_delayed_fsyncs_total{server="l1"}', values: 0+1x10}
    alert_rule_test:
      - alertname: StillpointAofFsyncDelayed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, server: l1}
            exp_annotations:
              summary: The disk of l1 is slow, so a power cut would lose more than usual.
              playbook: playbooks/slow-persistence.md
  - name: "StillpointAofFsyncDelayed: one delay"
    interval: 1m
    input_series:
      - {series: 'stillpoint_redis_aof_delayed_fsyncs_total{server="l1"}', values: 0x5 1x5}
    alert_rule_test:
      - {alertname: StillpointAofFsyncDelayed, eval_time: 10m, exp_alerts: []}

  - name: "StillpointL2ColdStart: a cold start raises it at once"
    interval: 1m
    input_series:
      - {series: 'stillpoint_l2_cold_starts_total', values: 0x20 1x5}
    alert_rule_test:
      - alertname: StillpointL2ColdStart
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: L2 came back empty.
              playbook: playbooks/l2-lost.md
  - name: "StillpointL2ColdStart: a cold start before the first scrape counts"
    interval: 1m
    input_series:
      - {series: 'stillpoint_l2_cold_starts_total', values: 1x5}
    alert_rule_test:
      - alertname: StillpointL2ColdStart
        eval_time: 0m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: L2 came back empty.
              playbook: playbooks/l2-lost.md
  - name: "StillpointL2ColdStart: a cold start long ago does not, even after a missed scrape"
    interval: 1m
    input_series:
      - {series: 'stillpoint_l2_cold_starts_total', values: 0 1x18 stale 1x70}
    alert_rule_test:
      - {alertname: StillpointL2ColdStart, eval_time: 35m, exp_alerts: []}
      - {alertname: StillpointL2ColdStart, eval_time: 80m, exp_alerts: []}
  - name: "StillpointL2ColdStart: a restart of the daemon resets the count"
    interval: 1m
    input_series:
      - {series: 'stillpoint_l2_cold_starts_total', values: 2x80 0x10}
    alert_rule_test:
      - {alertname: StillpointL2ColdStart, eval_time: 85m, exp_alerts: []}

  - name: "StillpointL2HitRateLow: 75 % of reads hit"
    interval: 1m
    input_series:
      - {series: 'redis_l2_keyspace_hits_total', values: 0+75x30}
      - {series: 'redis_l2_keyspace_misses_total', values: 0+25x30}
    alert_rule_test:
      - alertname: StillpointL2HitRateLow
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: L2's hit rate is under 80 %.
              playbook: playbooks/l2-cache.md
  - name: "StillpointL2HitRateLow: 85 % of reads hit"
    interval: 1m
    input_series:
      - {series: 'redis_l2_keyspace_hits_total', values: 0+85x30}
      - {series: 'redis_l2_keyspace_misses_total', values: 0+15x30}
    alert_rule_test:
      - {alertname: StillpointL2HitRateLow, eval_time: 30m, exp_alerts: []}
  - name: "StillpointL2HitRateLow: there is next to no traffic"
    interval: 1m
    input_series:
      - {series: 'redis_l2_keyspace_hits_total', values: 0x30}
      - {series: 'redis_l2_keyspace_misses_total', values: 0+1x30}
    alert_rule_test:
      - {alertname: StillpointL2HitRateLow, eval_time: 30m, exp_alerts: []}

  - name: "StillpointL2MostlyStale: six reads in ten"
    interval: 1m
    input_series:
      - {series: 'stillpoint_cache_reads_total{status="fresh"}', values: 0+30x30}
      - {series: 'stillpoint_cache_reads_total{status="stale"}', values: 0+60x30}
      - {series: 'stillpoint_cache_reads_total{status="miss"}', values: 0+10x30}
    alert_rule_test:
      - alertname: StillpointL2MostlyStale
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Over half of the cache's reads find a stale entry.
              playbook: playbooks/l2-cache.md
  - name: "StillpointL2MostlyStale: four in ten"
    interval: 1m
    input_series:
      - {series: 'stillpoint_cache_reads_total{status="fresh"}', values: 0+30x30}
      - {series: 'stillpoint_cache_reads_total{status="stale"}', values: 0+40x30}
      - {series: 'stillpoint_cache_reads_total{status="miss"}', values: 0+30x30}
    alert_rule_test:
      - {alertname: StillpointL2MostlyStale, eval_time: 30m, exp_alerts: []}
  - name: "StillpointL2MostlyStale: there are few reads"
    interval: 1m
    input_series:
      - {series: 'stillpoint_cache_reads_total{status="fresh"}', values: 0x30}
      - {series: 'stillpoint_cache_reads_total{status="stale"}', values: 0+1x30}
    alert_rule_test:
      - {alertname: StillpointL2MostlyStale, eval_time: 30m, exp_alerts: []}

  - name: "StillpointL2MemoryHigh: 91 %"
    interval: 1m
    input_series:
      - {series: 'redis_l2_used_memory_bytes', values: 91x10}
      - {series: 'stillpoint_server_max_bytes{server="l2"}', values: 100x10}
    alert_rule_test:
      - alertname: StillpointL2MemoryHigh
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: L2 is over 90 % of its maxmemory.
              playbook: playbooks/l2-cache.md
  - name: "StillpointL2MemoryHigh: 89 %"
    interval: 1m
    input_series:
      - {series: 'redis_l2_used_memory_bytes', values: 89x10}
      - {series: 'stillpoint_server_max_bytes{server="l2"}', values: 100x10}
      - {series: 'stillpoint_server_max_bytes{server="l1"}', values: 10x10}
    alert_rule_test:
      - {alertname: StillpointL2MemoryHigh, eval_time: 10m, exp_alerts: []}

  - name: "StillpointL2SnapshotOverdue: changes wait for 26 hours"
    interval: 1m
    input_series:
      - {series: 'redis_l2_rdb_last_save_time', values: 26x20}
      - {series: 'stillpoint_redis_rdb_unsaved_changes{server="l2"}', values: 7x20}
    alert_rule_test:
      - alertname: StillpointL2SnapshotOverdue
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: L2 has changes, and no snapshot for over 25 hours.
              playbook: playbooks/slow-persistence.md
  - name: "StillpointL2SnapshotOverdue: L2 is idle"
    interval: 1m
    input_series:
      - {series: 'redis_l2_rdb_last_save_time', values: 90x20}
      - {series: 'stillpoint_redis_rdb_unsaved_changes{server="l2"}', values: 0x20}
    alert_rule_test:
      - {alertname: StillpointL2SnapshotOverdue, eval_time: 20m, exp_alerts: []}
  - name: "StillpointL2SnapshotOverdue: 24 hours"
    interval: 1m
    input_series:
      - {series: 'redis_l2_rdb_last_save_time', values: 24x20}
      - {series: 'stillpoint_redis_rdb_unsaved_changes{server="l2"}', values: 7x20}
    alert_rule_test:
      - {alertname: StillpointL2SnapshotOverdue, eval_time: 20m, exp_alerts: []}

  - name: "StillpointArchiveFailing: a run fails"
    interval: 1m
    input_series:
      - {series: 'stillpoint_archive_last_run_success', values: 1 0x20}
    alert_rule_test:
      - alertname: StillpointArchiveFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The last run of the archive failed.
              playbook: playbooks/archive-failing.md
  - name: "StillpointArchiveFailing: the next run succeeds"
    interval: 1m
    input_series:
      - {series: 'stillpoint_archive_last_run_success', values: 1 0x5 1x20}
    alert_rule_test:
      - {alertname: StillpointArchiveFailing, eval_time: 20m, exp_alerts: []}

  # A test starts at time 0, so earlier runs have negative times.
  - name: "StillpointArchiveOverdue: no run ends"
    interval: 1m
    input_series:
      - {series: 'stillpoint_archive_backlog', values: 5x120}
      - {series: 'stillpoint_archive_last_run_timestamp_seconds', values: -93600x120}
    alert_rule_test:
      - alertname: StillpointArchiveOverdue
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Checkpoints wait for the archive, and no run has ended for over 25 hours.
              playbook: playbooks/archive-failing.md
  - name: "StillpointArchiveOverdue: the last run is a day old"
    interval: 1m
    input_series:
      - {series: 'stillpoint_archive_backlog', values: 5x120}
      - {series: 'stillpoint_archive_last_run_timestamp_seconds', values: -79200x120}
    alert_rule_test:
      - {alertname: StillpointArchiveOverdue, eval_time: 2h, exp_alerts: []}
  - name: "StillpointArchiveOverdue: nothing waits"
    interval: 1m
    input_series:
      - {series: 'stillpoint_archive_backlog', values: 0x120}
      - {series: 'stillpoint_archive_last_run_timestamp_seconds', values: -93600x120}
    alert_rule_test:
      - {alertname: StillpointArchiveOverdue, eval_time: 2h, exp_alerts: []}

  - name: "StillpointPausesNearDeadline: a deadline is near"
    interval: 1m
    input_series:
      - {series: 'stillpoint_pauses_near_deadline', values: 2x10}
    alert_rule_test:
      - alertname: StillpointPausesNearDeadline
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A paused agent goes stale, or a stale one is purged, within a day.
              playbook: playbooks/long-pause.md
  - name: "StillpointPausesNearDeadline: the agent is resumed"
    interval: 1m
    input_series:
      - {series: 'stillpoint_pauses_near_deadline', values: 1x5 0x5}
    alert_rule_test:
      - {alertname: StillpointPausesNearDeadline, eval_time: 6m, exp_alerts: []}

  - name: "StillpointWebhookFailing: a retry fails every five minutes"
    interval: 1m
    input_series:
      - {series: 'stillpoint_outbox_backlog', values: 1x24}
      - {series: 'stillpoint_webhook_failures_total', values: 0 1x4 2x4 3x4 4x4 5x4}
    alert_rule_test:
      - alertname: StillpointWebhookFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Notifications are not reaching the webhook.
              playbook: playbooks/webhook-failing.md
  - name: "StillpointWebhookFailing: a retry succeeds"
    interval: 1m
    input_series:
      - {series: 'stillpoint_outbox_backlog', values: 1x2 0x20}
      - {series: 'stillpoint_webhook_failures_total', values: 0 1 2x20}
    alert_rule_test:
      - {alertname: StillpointWebhookFailing, eval_time: 20m, exp_alerts: []}
  - name: "StillpointWebhookFailing: the webhook is busy but works"
    interval: 1m
    input_series:
      - {series: 'stillpoint_outbox_backlog', values: 3x24}
      - {series: 'stillpoint_webhook_failures_total', values: 0x24}
    alert_rule_test:
      - {alertname: StillpointWebhookFailing, eval_time: 20m, exp_alerts: []}
