# From the top of the checkout:
#   docker build -f docker/Dockerfile -t forestcast .
#   docker build -f docker/Dockerfile -t forestcast-lab --target lab .

# Any Debian or Ubuntu whose python3 is 3.11 to 3.13.
ARG BASE=docker.io/library/debian:bookworm-slim

FROM ${BASE} AS python
ARG DEBIAN_FRONTEND=noninteractive
RUN apt-get update \
 && apt-get install --yes --no-install-recommends python3 \
 && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/forestcast/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    LANG=C.UTF-8 \
    NUMBA_CACHE_DIR=/var/lib/forestcast/kernels


FROM python AS build
ARG DEBIAN_FRONTEND=noninteractive
# Ryu builds only with --build-constraint, which Debian's pip is too old to know.
RUN apt-get update \
 && apt-get install --yes --no-install-recommends python3-venv \
 && python3 -m venv /opt/forestcast \
 && pip install --no-cache-dir --upgrade pip
WORKDIR /src
COPY pyproject.toml README.md constraints.txt build-constraints.txt ./
COPY topologies topologies
COPY controller controller
RUN pip install --no-cache-dir --constraint constraints.txt --build-constraint build-constraints.txt ".[ryu,lab,etcd]"


# Mininet with a controller of its own. It makes namespaces, so it runs as root and needs --privileged.
FROM python AS lab
ARG DEBIAN_FRONTEND=noninteractive
RUN apt-get update \
 && apt-get install --yes --no-install-recommends \
      curl etcd-server ethtool iproute2 iputils-ping mininet net-tools nftables openvswitch-switch \
 && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/forestcast /opt/forestcast
VOLUME /var/lib/forestcast
ENTRYPOINT ["forestcast"]
CMD ["lab", "abilene"]


FROM python AS controller
RUN groupadd --gid 10001 forestcast \
 && useradd --uid 10001 --gid 10001 --home-dir /var/lib/forestcast --shell /usr/sbin/nologin forestcast \
 && install --directory --owner 10001 --group 10001 --mode 700 /var/lib/forestcast
COPY --from=build /opt/forestcast /opt/forestcast
COPY docker/healthcheck.py /opt/forestcast/healthcheck.py
ENV FORESTCAST_STATE_DIR=/var/lib/forestcast \
    FORESTCAST_API_HOST=0.0.0.0
USER 10001:10001
VOLUME /var/lib/forestcast
EXPOSE 6653 8080
# The first start on a volume compiles the planner.
HEALTHCHECK --interval=10s --timeout=5s --start-period=3m CMD ["python3", "/opt/forestcast/healthcheck.py"]
CMD ["forestcast", "serve", "--ofp-listen-host", "0.0.0.0"]
