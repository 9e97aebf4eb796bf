# The lab, the daemon, Mosquitto, InfluxDB 2 and Grafana. See docs/deployment.md.
# Only the console (8750) and Grafana (3000) are published, and only on this machine's loopback.
x-feederscope: &feederscope
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  stop_grace_period: 30s

services:
  lab:
    <<: *feederscope
    command: [lab, /etc/feederscope/deploy/compose/lab.toml]
    volumes:
      - ./lab.toml:/etc/feederscope/deploy/compose/lab.toml:ro
      - ../../config:/etc/feederscope/config:ro
      - lab:/var/lib/feederscope
    depends_on: [mosquitto]

  daemon:
    <<: *feederscope
    command: [run, /etc/feederscope/deploy/compose/daemon.toml, --log, json]
    environment:
      READER_TOKEN: ${READER_TOKEN:?set it in .env}
      OPERATOR_TOKEN: ${OPERATOR_TOKEN:?set it in .env}
      INFLUXDB_TOKEN: ${INFLUXDB_TOKEN:?set it in .env}
    ports: ["127.0.0.1:8750:8750"]
    volumes:
      - ./daemon.toml:/etc/feederscope/deploy/compose/daemon.toml:ro
      - ../../config:/etc/feederscope/config:ro
      - daemon:/var/lib/feederscope
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:8750/healthz")
      start_period: 2m
    depends_on: [lab, influxdb]

  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data

  influxdb:
    image: influxdb:2.7
    restart: unless-stopped
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD: ${ADMIN_PASSWORD:?set it in .env}
      DOCKER_INFLUXDB_INIT_ORG: utility
      DOCKER_INFLUXDB_INIT_BUCKET: feederscope
      DOCKER_INFLUXDB_INIT_RETENTION: 30d
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN: ${INFLUXDB_TOKEN:?set it in .env}
      INFLUXD_REPORTING_DISABLED: "true"
    volumes:
      - influxdb:/var/lib/influxdb2

  grafana:
    image: grafana/grafana:12.3.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${ADMIN_PASSWORD:?set it in .env}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      INFLUXDB_URL: http://influxdb:8086
      INFLUXDB_DATABASE: feederscope
      INFLUXDB_TOKEN: ${INFLUXDB_TOKEN:?set it in .env}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/var/lib/grafana/dashboards/feederscope:ro
      - grafana:/var/lib/grafana
    depends_on: [influxdb]

volumes:
  lab:
  daemon:
  mosquitto:
  influxdb:
  grafana:
