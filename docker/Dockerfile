# On plain Debian the DOLFINx wheel is installed. A base that has DOLFINx keeps its own:
#   docker build -f docker/Dockerfile -t dolfinx-riccati .
#   docker build -f docker/Dockerfile -t dolfinx-riccati --build-arg BASE=dolfinx/dolfinx:stable .
ARG BASE=debian:trixie-slim
FROM ${BASE}

# DOLFINx compiles forms at run time, so the C compiler stays in the image.
RUN if ! python3 -c "import dolfinx" 2>/dev/null; then \
        apt-get update && \
        apt-get install -y --no-install-recommends \
            ca-certificates gcc libc6-dev passwd python3-dev python3-venv && \
        rm -rf /var/lib/apt/lists/*; \
    fi

COPY . /opt/dolfinx_riccati
RUN PIP_NO_CACHE_DIR=1 VENV=/opt/venv /opt/dolfinx_riccati/scripts/setup && \
    useradd --create-home riccati && \
    install -d -o riccati /results

USER riccati
# Caches go where any user can write, so that `docker run --user` works too.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
WORKDIR /results
ENTRYPOINT ["/opt/dolfinx_riccati/docker/entrypoint"]
CMD ["mpirun", "-n", "2", "dolfinx-riccati", "heat", "--output", "/results"]
