# An image that holds only Terrace, has no shell, and does not run as root. From the repository's top directory,
# either build it from source:
#
#   docker build -f deploy/docker/Dockerfile -t terrace .
#
# or package an existing binary, which needs no base image:
#
#   deploy/docker/stage target/release/terrace target/image
#   docker build -f deploy/docker/Dockerfile --target prebuilt -t terrace target/image

FROM scratch AS base
USER 65532:65532
EXPOSE 7400 7401
ENTRYPOINT ["/usr/local/bin/terrace"]

FROM base AS prebuilt
COPY root/ /
COPY --chown=65532:65532 data/ /var/lib/

FROM rust:1.95-slim-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libgssapi-krb5-2
WORKDIR /source
COPY . .
RUN cargo build --release --locked && deploy/docker/stage target/release/terrace /image

FROM base
COPY --from=build /image/root/ /
COPY --from=build --chown=65532:65532 /image/data/ /var/lib/
