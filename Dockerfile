# The server. docs/server.md says how to run it.
FROM node:22-bookworm-slim AS build
WORKDIR /src
COPY . .
RUN npm ci --ignore-scripts --no-audit && node scripts/build.js
# The command is one bundle, and needs no package but PostgreSQL's driver.
RUN npm install --prefix /app --ignore-scripts --no-audit "pg@$(node -p "require('pg/package.json').version")" \
  && cp -r dist package.json /app/

FROM node:22-bookworm-slim
COPY --from=build /app /app
RUN ln -s /app/dist/cli/main.js /usr/local/bin/tufguard && install -d -o node -g node /data
USER node
WORKDIR /data
VOLUME /data
ENV TUFGUARD_LISTEN=0.0.0.0:4880
EXPOSE 4880
HEALTHCHECK --timeout=6s CMD ["node", "-e", "fetch('http://127.0.0.1:4880/-/health/live').then((r) => process.exit(r.ok ? 0 : 1))"]
ENTRYPOINT ["tufguard"]
CMD ["serve", "--repo", "/data"]
