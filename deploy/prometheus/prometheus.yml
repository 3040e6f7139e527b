# prometheus --config.file=deploy/prometheus/prometheus.yml --web.listen-address=127.0.0.1:9090
global:
  # An alarm reaches Alertmanager at most one scrape and one evaluation after it was raised.
  scrape_interval: 5s
  scrape_timeout: 4s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  # The rules and the Grafana dashboard expect this job name.
  - job_name: patchwatch
    static_configs:
      # In a fleet, list every worker: each exports only the devices that it owns.
      - targets: ["127.0.0.1:9180"]
    # With http.token and http.tls set on the monitor:
    # authorization: {credentials_file: /etc/prometheus/patchwatch-token}
    # scheme: https
    # tls_config: {ca_file: /etc/prometheus/patchwatch-ca.pem}
