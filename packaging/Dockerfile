# UNTESTED: neither this image nor seccomp.json has met a Docker engine. See docs/install.md.
#
#   docker build -f packaging/Dockerfile -t mayday .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release -p mayday && strip target/release/mayday
RUN sed -E -f packaging/paths.sed configs/mayday.toml >mayday.toml

FROM debian:bookworm-slim
RUN useradd --system --uid 5060 --user-group mayday \
    && install -d -o mayday -g mayday -m 770 /var/log/mayday /var/lib/mayday
COPY --from=build /source/target/release/mayday /usr/bin/mayday
COPY --from=build /source/mayday.toml /etc/mayday/mayday.toml
USER 5060:5060
ENTRYPOINT ["mayday"]
CMD ["run"]
