# From the repository's root: docker build -f configs/Dockerfile -t keyship .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path pipeline --root /usr/local

# The C library and the root certificates, and no shell.
FROM gcr.io/distroless/cc-debian12
COPY --from=build /usr/local/bin/keyship /usr/local/bin/keyship
USER 65532:65532
# With no shell in between, SIGTERM reaches keyship.
ENTRYPOINT ["/usr/local/bin/keyship"]
CMD ["--help"]
