# From the repository's root: docker build -f docker/Dockerfile -t rangewave .
FROM node:22-bookworm-slim AS build
WORKDIR /build
COPY . .
RUN npm ci --include=dev --ignore-scripts && npm run build
RUN npm ci --omit=dev --ignore-scripts
RUN mkdir image && cp -r LICENSE THIRD-PARTY-LICENSES.txt package.json dist docker node_modules packages image/ \
  && rm -r image/packages/*/src image/packages/node/dashboard/src \
  && chmod +x image/dist/bin.js && mkdir image/bin && ln -s ../dist/bin.js image/bin/rangewave

FROM node:22-bookworm-slim
COPY --from=build /build/image /opt/rangewave
RUN install -d -o 1000 -g 1000 -m 700 /data
ENV PATH=/opt/rangewave/bin:$PATH \
  RANGEWAVE_DATA=/data \
  RANGEWAVE_LISTEN=0.0.0.0:7400 \
  RANGEWAVE_HTTP=0.0.0.0:7480
# The user `node`, by number, so that an orchestrator can tell that it is not root.
USER 1000:1000
WORKDIR /data
VOLUME /data
EXPOSE 7400 7480
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["node", "/opt/rangewave/docker/health-check.js"]
ENTRYPOINT ["rangewave"]
CMD ["start"]
