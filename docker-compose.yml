# A standing cluster with the service as its coordinator. See docs/how-to/run-on-a-cluster.md.
#   docker compose up --build --detach --scale worker=4
#   docker compose logs coordinator      # the link, with its token

x-node: &node
  build:
    context: .
    dockerfile: deploy/Dockerfile
    args:
      SOLVERS: ${MPP_SOLVERS:-calculix-ccx}
  init: true
  restart: unless-stopped
  stop_grace_period: 30s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-health: &health
  interval: 30s
  timeout: 20s
  start_period: 30s

services:
  scheduler:
    <<: *node
    command: [mpp, scheduler, --host, 0.0.0.0]
    environment:
      MPP_CREDENTIALS: /srv/credentials/cluster.pem
    volumes:
      - credentials:/srv/credentials
    healthcheck:
      <<: *health
      test: [CMD, mpp, scheduler, --check]

  worker:
    <<: *node
    command: [mpp, worker, "tls://scheduler:8786", --slots, "${MPP_WORKER_SLOTS:-1}"]
    environment:
      MPP_CREDENTIALS: /srv/credentials/cluster.pem
    volumes:
      - credentials:/srv/credentials:ro
      # Outcomes and work directories then outlive the worker's container.
      - runs:/srv/runs
    depends_on:
      scheduler:
        condition: service_healthy
    healthcheck:
      <<: *health
      test: [CMD, mpp, worker, "tls://scheduler:8786", --check]

  coordinator:
    <<: *node
    # The link must have the address under `ports`, since the container's name is unknown outside.
    command: [mpp, serve, /srv/runs, --host, 0.0.0.0, --public-url, "http://127.0.0.1:8750", --scheduler, "tls://scheduler:8786"]
    environment:
      MPP_CREDENTIALS: /srv/credentials/cluster.pem
      MPP_TOKEN: "${MPP_TOKEN:-}"
    volumes:
      - credentials:/srv/credentials:ro
      - runs:/srv/runs
    ports:
      - "127.0.0.1:8750:8750"
    depends_on:
      scheduler:
        condition: service_healthy
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8750/health')"]

volumes:
  credentials:
  runs:
