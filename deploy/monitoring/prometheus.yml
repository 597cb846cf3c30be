# Scrapes a cluster that has certificates. Without them, leave out scheme, tls_config and authorization.
# The rules and the dashboard take the job's name to be "terrace", and to cover one cluster.
global:
  scrape_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: terrace
    scheme: https
    tls_config: {ca_file: /etc/prometheus/terrace-ca.crt}
    authorization: {credentials_file: /etc/prometheus/terrace.token}
    static_configs:
      - targets: [db1.example.org:7401, db2.example.org:7401, db3.example.org:7401]
      - targets: [db1.example.org:7501, db2.example.org:7501, db3.example.org:7501]
