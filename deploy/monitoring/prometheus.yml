# Scrapes a cluster that uses TLS and tokens. For a cluster without certificates,
# leave out scheme, tls_config and authorization.
# The alerts assume that the job is named "terrace". They and the dashboard assume that it covers one cluster.
global:
  scrape_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: terrace
    scheme: https
    tls_config: {ca_file: /etc/prometheus/terrace-ca.crt}
    # The metrics by table cover the tables that this token may read.
    authorization: {credentials_file: /etc/prometheus/terrace.token}
    static_configs:
      - targets: [db1.example.org:7401, db2.example.org:7401, db3.example.org:7401]
      - targets: [db1.example.org:7501, db2.example.org:7501, db3.example.org:7501]
