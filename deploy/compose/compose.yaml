# docker compose -f deploy/compose/compose.yaml up --build, then open http://127.0.0.1:3000
name: kextd

x-kextd: &kextd
  build: ../..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  volumes: ["./kextd.toml:/etc/kextd/kextd.toml:ro"]
  environment:
    KEXTD_KAFKA__BOOTSTRAP_SERVERS: kafka:19092
    KEXTD_INPUT__REGISTRY__URL: http://registry:8080/apis/ccompat/v7 # used if kextd.toml has format = "registry"

services:
  kafka:
    image: apache/kafka:4.1.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0

  # Confluent's API is at http://127.0.0.1:8081/apis/ccompat/v7. Schemas are kept in memory.
  registry:
    image: apicurio/apicurio-registry-mem:2.6.13.Final
    ports: ["127.0.0.1:8081:8080"]

  kextd:
    <<: *kextd
    depends_on: [kafka, registry]
    ports: ["127.0.0.1:9464:9464"]
    stop_grace_period: 30s

  # Sends the bundled flights, as Avro, every half minute.
  feed:
    <<: *kextd
    depends_on: [kextd]
    init: true
    healthcheck: {disable: true}
    entrypoint:
      - sh
      - -c
      - while true; do kextd send /opt/kextd/lib/python3*/site-packages/kextd/sample/flights.csv.gz; sleep 30; done

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/kextd.json
    volumes:
      - ../grafana/datasource.yaml:/etc/grafana/provisioning/datasources/kextd.yaml:ro
      - ../grafana/provider.yaml:/etc/grafana/provisioning/dashboards/kextd.yaml:ro
      - ../grafana/dashboard.json:/etc/grafana/dashboards/kextd.json:ro
