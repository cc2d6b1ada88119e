# The whole stack on one machine. docs/deploy.md says how to use it, and what has not been run.
name: tailgauge

x-ours: &ours
  build: &build { context: ., dockerfile: deploy/Dockerfile, target: cpu }
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on: &needs
    kafka: { condition: service_healthy }
    secrets: { condition: service_completed_successfully }

x-environment: &environment
  TAILGAUGE_CONFIG: /etc/tailgauge/tailgauge.toml
  TAILGAUGE_KAFKA: kafka:19092

x-worker-environment: &worker-environment
  <<: *environment
  TAILGAUGE_HOST: 0.0.0.0
  TAILGAUGE_TOKEN_FILE: /secrets/http/token
  TAILGAUGE_READ_TOKEN_FILE: /secrets/read/token
  TAILGAUGE_POSITIONS: /etc/tailgauge/positions.csv

x-worker: &worker
  <<: *ours
  environment: *worker-environment
  # For the variables that subscribers name in tailgauge.toml.
  env_file: [{ path: .env, required: false }]
  stop_grace_period: 1m
  volumes:
    - ./deploy/tailgauge.toml:/etc/tailgauge/tailgauge.toml:ro
    - ./deploy/positions.csv:/etc/tailgauge/positions.csv:ro
    - http-token:/secrets/http:ro
    - read-token:/secrets/read:ro
    - cache:/cache
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8750/readyz')"]
    interval: 15s
    timeout: 10s
    start_period: 3m

x-feed: &feed
  <<: *ours
  command: [tailgauge, demo-feed, --heartbeat, /tmp/fed]
  environment: *environment
  volumes:
    - ./deploy/tailgauge.toml:/etc/tailgauge/tailgauge.toml:ro
  healthcheck:
    test: [CMD, sh, -c, "find /tmp/fed -mmin -1 | grep -q ."]
    interval: 15s
    start_period: 1m

x-gpu: &gpu
  resources:
    reservations:
      devices: [{ driver: nvidia, count: 1, capabilities: [gpu] }]

services:
  secrets:
    <<: *ours
    command: [python, /app/make_secrets.py, /secrets/http/token, /secrets/read/token, /secrets/grafana/password]
    restart: "no"
    depends_on: {}
    network_mode: none
    volumes:
      - http-token:/secrets/http
      - read-token:/secrets/read
      - grafana-password:/secrets/grafana

  kafka:
    image: apache/kafka:3.9.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: STACK
      KAFKA_LISTENERS: STACK://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: STACK://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: STACK:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # A topic made by a stray client would lack the partitions and the compaction that we set.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      # Only closed segments are compacted, and a worker reads its state topic whole as it starts.
      KAFKA_LOG_SEGMENT_BYTES: "67108864"
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 15s
      timeout: 20s
      start_period: 1m

  worker-1:
    <<: *worker
    command: [tailgauge, serve, --worker-id, worker-1, --advertise, "http://worker-1:8750"]
    ports: ["127.0.0.1:8750:8750"]

  worker-2:
    <<: *worker
    command: [tailgauge, serve, --worker-id, worker-2, --advertise, "http://worker-2:8750"]
    ports: ["127.0.0.1:8751:8750"]

  feed: *feed

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=30d
      - --web.external-url=http://127.0.0.1:9090
    ports: ["127.0.0.1:9090:9090"]
    depends_on:
      secrets: { condition: service_completed_successfully }
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - read-token:/secrets/read:ro
      - prometheus:/prometheus
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 15s
      start_period: 1m

  alertmanager:
    image: prom/alertmanager:v0.28.1
    restart: unless-stopped
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --cluster.listen-address=
      - --web.external-url=http://127.0.0.1:9093
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./deploy/alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9093/-/ready"]
      interval: 15s
      start_period: 1m

  grafana:
    image: grafana/grafana:12.3.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    depends_on:
      secrets: { condition: service_completed_successfully }
      prometheus: { condition: service_healthy }
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/grafana/password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/risk-overview.json
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      # Without it, a symbol with a quote in it would break out of its query.
      GF_FEATURE_TOGGLES_ENABLE: prometheusSpecialCharsInLabelValues
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana-password:/secrets/grafana:ro
      - grafana:/var/lib/grafana
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 15s
      start_period: 1m

  # The workers of one group must have the same models, so these have topics of their own.
  worker-gpu:
    <<: *worker
    profiles: [gpu]
    build: { <<: *build, target: gpu }
    command: [tailgauge, serve, --worker-id, worker-gpu]
    ports: ["127.0.0.1:8752:8750"]
    deploy: *gpu
    depends_on:
      <<: *needs
      vllm: { condition: service_healthy }
    environment:
      <<: *worker-environment
      TAILGAUGE_TOPIC_PREFIX: tailgauge-gpu
      # The first is the primary model, which the limits name. The other two are its challengers.
      TAILGAUGE_MODELS: auto;timesfm:tail=t,name=timesfm;llm:model=local,api=completions,method=logprobs,name=llm
      TAILGAUGE_CACHE: none
      # Three symbols take about 600,000 requests a day, of a server that costs nothing.
      TAILGAUGE_MAX_REQUESTS: "1000000"
      OPENAI_BASE_URL: http://vllm:8000/v1
      # JAX would take three quarters of the GPU, which it shares with vLLM.
      XLA_PYTHON_CLIENT_PREALLOCATE: "false"

  feed-gpu:
    <<: *feed
    profiles: [gpu]
    environment:
      <<: *environment
      TAILGAUGE_TOPIC_PREFIX: tailgauge-gpu

  vllm:
    image: vllm/vllm-openai:v0.11.0
    profiles: [gpu]
    restart: unless-stopped
    command:
      - --model=Qwen/Qwen2.5-1.5B
      - --served-model-name=local
      - --max-model-len=2048
      - --gpu-memory-utilization=0.5
    deploy: *gpu
    shm_size: 2gb
    volumes:
      - vllm:/root/.cache
    healthcheck:
      test: [CMD, python3, -c, "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/health')"]
      interval: 15s
      timeout: 10s
      start_period: 15m

volumes:
  alertmanager: {}
  cache: {}
  grafana: {}
  grafana-password: {}
  http-token: {}
  kafka: {}
  prometheus: {}
  read-token: {}
  vllm: {}
