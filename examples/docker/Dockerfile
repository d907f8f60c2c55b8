# UNTESTED: the project's CI has no container engine.
#
#   docker build -f examples/docker/Dockerfile -t picket .

FROM rust:1.95-bookworm AS build
COPY . /src
RUN cargo install --locked --path /src --root /opt/picket

FROM debian:bookworm-slim
# Helm charts and health checks drive a server through redis-cli.
RUN apt-get update \
    && apt-get install -y --no-install-recommends redis-tools \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --user-group picket \
    && install -d -o picket -g picket /data
COPY --from=build /opt/picket/bin/ /usr/local/bin/
RUN ln -s picket-server /usr/local/bin/redis-server \
    && ln -s picket-sentinel /usr/local/bin/redis-sentinel
USER picket
VOLUME /data
WORKDIR /data
EXPOSE 6379 26379
CMD ["picket-server"]
