# Build from the repository's root: docker build -f docker/Dockerfile -t bpop .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY bpop bpop
COPY executors executors
COPY harness harness
COPY configs configs
# Ray's `default` extra brings the job server that `ray job submit` and KubeRay talk to.
RUN python -m venv /opt/bpop && /opt/bpop/bin/pip install --no-cache-dir . "ray[default]"

FROM python:3.11-slim
# KubeRay's health probes may run wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 bpop \
    && install -d -o bpop -g bpop /data \
    && echo 'export PATH=/opt/bpop/bin:$PATH' > /etc/profile.d/bpop.sh
COPY --from=build /opt/bpop /opt/bpop
ENV PATH=/opt/bpop/bin:$PATH \
    RAY_USAGE_STATS_ENABLED=0 \
    MLFLOW_DISABLE_TELEMETRY=true \
    MLFLOW_MODEL_CATALOG_URI=""
USER 1000
WORKDIR /data
CMD ["bpop", "--help"]
