# A Ray head, any number of workers, and an MLflow server. docs/cluster.md has the commands.
name: bpop

x-image: &image
  image: bpop
  pull_policy: never
  init: true

x-ray: &ray
  <<: *image
  shm_size: 1gb
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it first, for example to the output of `openssl rand -hex 32`}

services:
  head:
    <<: *ray
    build: { context: .., dockerfile: docker/Dockerfile }
    # No CPUs: the head is left to the driver.
    command: ray start --head --block --num-cpus=0 --port=6379 --dashboard-host=0.0.0.0 --disable-usage-stats
    ports: ["127.0.0.1:8265:8265"]
    volumes: ["results:/data"]
    healthcheck:
      test: ["CMD", "ray", "health-check", "--address=localhost:6379"]
      interval: 10s
      timeout: 10s
      retries: 12

  worker:
    <<: *ray
    command: ray start --block --address=head:6379 --num-cpus=${WORKER_CPUS:-2} --disable-usage-stats
    restart: unless-stopped
    depends_on:
      head: { condition: service_healthy }

  mlflow:
    <<: *image
    command: >-
      mlflow server --host 0.0.0.0 --port 5000 --workers 1
      --allowed-hosts mlflow:5000,localhost:5001,127.0.0.1:5001
      --backend-store-uri sqlite:////data/mlflow.db --artifacts-destination /data/artifacts
    environment:
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
    ports: ["127.0.0.1:5001:5000"] # macOS keeps 5000 for AirPlay
    volumes: ["mlflow:/data"]
    depends_on: [head] # which builds the image

volumes:
  results:
  mlflow:
