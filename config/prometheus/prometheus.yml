# A sample: `prometheus --config.file=config/prometheus/prometheus.yml`, on the daemon's machine.
# docs/monitoring.md lists the metrics and the alerts.

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # StillpointDaemonDown looks for this job name.
  - job_name: stillpoint
    # With tokens and TLS:
    # authorization: {credentials_file: prometheus.token}
    # scheme: https
    static_configs:
      # `api.listen`.
      - targets: ["127.0.0.1:7480"]
