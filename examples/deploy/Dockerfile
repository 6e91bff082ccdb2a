# For a project that has millrace among its dependencies, and millrace.config.ts beside its package.json.
FROM oven/bun:1.5 AS build
WORKDIR /app
COPY . .
RUN bun install --frozen-lockfile --production
RUN bun run millrace compile --out /out/millrace
RUN mkdir /out/data

FROM debian:12-slim
COPY --from=build /out/millrace /usr/local/bin/millrace
COPY --from=build --chown=65532:65532 /out/data /data
# With `compile --external`, those packages are looked for here:
# COPY --from=build /app/node_modules /app/node_modules
WORKDIR /app
USER 65532:65532
# Beyond loopback the server needs MILLRACE_TOKEN, and does not start without it.
ENV MILLRACE_HOST=0.0.0.0 MILLRACE_STORE=sqlite:/data/millrace.db
VOLUME /data
EXPOSE 7460
ENTRYPOINT ["/usr/local/bin/millrace"]
CMD ["start"]
