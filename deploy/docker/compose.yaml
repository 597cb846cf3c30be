# Three masters and three region servers on one Linux host, with a volume for their store. Build the image first.
#
#   docker compose -f deploy/docker/compose.yaml up -d
#   terrace status --addr 172.30.74.11:7400        # the web page is at http://172.30.74.11:7401
#
# Clients talk to every server, so each has a fixed address that the host can reach. There is no authentication:
# the network is internal, and no port is published. The zones only show the flag, since one host fails as a whole.

x-server: &server
  image: ${TERRACE_IMAGE:-terrace}
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  cap_drop: [ALL]

x-health: &health
  interval: 5s
  timeout: 5s
  start_period: 60s

services:
  master1:
    <<: *server
    command: >-
      master --listen 172.30.74.11:7400 --http-listen 172.30.74.11:7401 --insecure
      --data-dir /var/lib/terrace --store /var/lib/terrace-store
      --peers 172.30.74.11:7400,172.30.74.12:7400,172.30.74.13:7400
    healthcheck: {<<: *health, test: [CMD, terrace, server, ping, "172.30.74.11:7400"]}
    networks: {cluster: {ipv4_address: 172.30.74.11}}
    volumes: ["master1:/var/lib/terrace", "store:/var/lib/terrace-store"]

  master2:
    <<: *server
    command: >-
      master --listen 172.30.74.12:7400 --http-listen 172.30.74.12:7401 --insecure
      --data-dir /var/lib/terrace --store /var/lib/terrace-store
      --peers 172.30.74.11:7400,172.30.74.12:7400,172.30.74.13:7400
    healthcheck: {<<: *health, test: [CMD, terrace, server, ping, "172.30.74.12:7400"]}
    networks: {cluster: {ipv4_address: 172.30.74.12}}
    volumes: ["master2:/var/lib/terrace", "store:/var/lib/terrace-store"]

  master3:
    <<: *server
    command: >-
      master --listen 172.30.74.13:7400 --http-listen 172.30.74.13:7401 --insecure
      --data-dir /var/lib/terrace --store /var/lib/terrace-store
      --peers 172.30.74.11:7400,172.30.74.12:7400,172.30.74.13:7400
    healthcheck: {<<: *health, test: [CMD, terrace, server, ping, "172.30.74.13:7400"]}
    networks: {cluster: {ipv4_address: 172.30.74.13}}
    volumes: ["master3:/var/lib/terrace", "store:/var/lib/terrace-store"]

  regionserver1:
    <<: *server
    command: >-
      regionserver --listen 172.30.74.21:7400 --http-listen 172.30.74.21:7401 --insecure --zone a
      --data-dir /var/lib/terrace --store /var/lib/terrace-store
      --masters 172.30.74.11:7400,172.30.74.12:7400,172.30.74.13:7400
    healthcheck: {<<: *health, test: [CMD, terrace, server, ping, "172.30.74.21:7400"]}
    networks: {cluster: {ipv4_address: 172.30.74.21}}
    volumes: ["regionserver1:/var/lib/terrace", "store:/var/lib/terrace-store"]

  regionserver2:
    <<: *server
    command: >-
      regionserver --listen 172.30.74.22:7400 --http-listen 172.30.74.22:7401 --insecure --zone b
      --data-dir /var/lib/terrace --store /var/lib/terrace-store
      --masters 172.30.74.11:7400,172.30.74.12:7400,172.30.74.13:7400
    healthcheck: {<<: *health, test: [CMD, terrace, server, ping, "172.30.74.22:7400"]}
    networks: {cluster: {ipv4_address: 172.30.74.22}}
    volumes: ["regionserver2:/var/lib/terrace", "store:/var/lib/terrace-store"]

  regionserver3:
    <<: *server
    command: >-
      regionserver --listen 172.30.74.23:7400 --http-listen 172.30.74.23:7401 --insecure --zone c
      --data-dir /var/lib/terrace --store /var/lib/terrace-store
      --masters 172.30.74.11:7400,172.30.74.12:7400,172.30.74.13:7400
    healthcheck: {<<: *health, test: [CMD, terrace, server, ping, "172.30.74.23:7400"]}
    networks: {cluster: {ipv4_address: 172.30.74.23}}
    volumes: ["regionserver3:/var/lib/terrace", "store:/var/lib/terrace-store"]

networks:
  cluster:
    internal: true
    ipam: {config: [{subnet: 172.30.74.0/24}]}

volumes:
  master1:
  master2:
  master3:
  regionserver1:
  regionserver2:
  regionserver3:
  store:
