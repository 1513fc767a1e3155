# One image for the scheduler, the workers and the coordinator. From the repository's root:
#   docker build -f deploy/Dockerfile --build-arg SOLVERS="calculix-ccx openfoam" -t mpp-dist .
FROM python:3.12-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY mpp_dist mpp_dist
COPY workers workers
RUN python -m venv /opt/mpp && /opt/mpp/bin/pip install --no-cache-dir ".[service]"

FROM python:3.12-slim-bookworm
# Debian packages that simulations need.
ARG SOLVERS="calculix-ccx"
RUN apt-get update \
    && apt-get install -y --no-install-recommends $SOLVERS \
    && rm -rf /var/lib/apt/lists/*
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --create-home --uid 1000 mpp \
    && install -d -o mpp -g mpp -m 700 /srv/credentials /srv/runs
COPY --from=build /opt/mpp /opt/mpp
ENV PATH=/opt/mpp/bin:$PATH
USER 1000
WORKDIR /home/mpp
CMD ["mpp", "--help"]
