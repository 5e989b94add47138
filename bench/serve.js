// Publishes and reads a second of "tufguard serve", on loopback: node bench/serve.js [targets]
import { loadavg } from 'node:os';
import { join } from 'node:path';
import { RepositoryFolder } from '../dist/publisher/working-folder.js';
import { readRelease } from '../dist/publisher/ecosystems/npm/tarball.js';
import * as harness from '../test/server/support.js';
import { run, succeeded, tempDir, which, writeFiles } from '../test/support/process.js';
import { tarball } from '../test/support/tarball.js';
import { machine, median, row, table } from './support/timing.js';

const TARGETS = Number(process.argv[2] ?? 100_000);
const VERSIONS = 9;
const PACKAGES = Math.ceil(TARGETS / (VERSIONS + 1));
/** Each measurement ends at its count or its time, whichever comes first. */
const PUBLISHES = { count: 2000, ms: 6000 };
const READS = { seconds: 2, connections: 32 };
const limits = { requestsPerMinute: 1e9, writesPerMinute: 1e9 };
const noise = Buffer.from(crypto.getRandomValues(new Uint8Array(10_000)));

/** Every role and index is real. The archives that are there at the start are signed, and not stored. */
async function fill(dir) {
  const template = await readRelease(harness.pack('x'), 'x');
  const blob = { ...template.blob, content: undefined };
  const changes = Array.from({ length: PACKAGES * VERSIONS }, (_, i) => {
    const id = { name: `package-${Math.floor(i / VERSIONS)}`, version: `1.${i % VERSIONS}.0` };
    return { ...template, ...id, blob, manifest: { ...template.manifest, ...id } };
  });
  return (await new RepositoryFolder(dir, harness).repository.commit(changes)).targets.length;
}

/** Runs `clients` loops, each of which waits for its answer before it asks again. */
async function measure(clients, { count, ms }, ask) {
  const [start, times] = [performance.now(), []];
  let asked = 0;
  const loop = async (_, client) => {
    while (asked++ < count && performance.now() - start < ms) {
      const before = performance.now();
      await ask(client);
      times.push(performance.now() - before);
    }
  };
  await Promise.all(Array.from({ length: clients }, loop));
  return { perSecond: Math.round((times.length * 1000) / (performance.now() - start)), times };
}

let published = 0;
async function publishes(storage, servers, token) {
  for (const clients of [1, 32, 200]) {
    const { perSecond, times } = await measure(clients, PUBLISHES, async (client) => {
      const [name, version] = [`package-${published % PACKAGES}`, `2.0.${published++}`];
      const { url } = servers[client % servers.length];
      const { status } = await harness.publish(url, token, name, version, tarball({ name, version }, { noise }));
      if (status !== 201) throw new Error(`A publish got HTTP ${status}.`);
    });
    row(storage, clients, perSecond, Math.round(median(times)), Math.round(Math.max(...times)));
  }
}

async function reads(url, token) {
  const login = token ? ['-H', `Authorization: Bearer ${token}`] : [];
  const flags = ['-t1', `-c${READS.connections}`, `-d${READS.seconds}s`, ...login];
  const { stdout } = succeeded(await run('wrk', [...flags, url]));
  if (stdout.includes('Non-2xx')) throw new Error(`${url} was refused:\n${stdout}`);
  return Math.round(/Requests\/sec: +([\d.]+)/.exec(stdout)[1]).toLocaleString('en');
}

async function nginx(root) {
  const port = await harness.freePort();
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
  const prefix = writeFiles(tempDir('nginx'), {
    'nginx.conf': `daemon off; master_process off; pid nginx.pid; events {}
      http { access_log off; keepalive_requests 1000000; ${paths.join(' ')} server { listen 127.0.0.1:${port}; root ${root}; } }`,
  });
  const { child } = run(which('nginx'), ['-p', prefix, '-c', 'nginx.conf', '-e', 'stderr'], { timeout: 600_000 });
  process.once('exit', () => child.kill());
  const url = `http://127.0.0.1:${port}/`;
  await harness.until(() => fetch(url).catch(() => false));
  return { url, stop: () => child.kill() };
}

if (!which('nginx') || !which('wrk') || harness.needsPostgres.skip)
  throw new Error('This needs nginx, wrk and PostgreSQL.');
const load = [loadavg()[0]];
const { dir, token: makeToken } = await harness.repository();
const [held, token] = [await fill(dir), await makeToken()];

table(
  `Publishes of 10 kB archives, with ${held.toLocaleString('en')} targets held`,
  'Storage',
  'Publishers',
  'A second',
  'Median ms',
  'Slowest ms',
);
const onFolder = await harness.serve({ repo: dir, limits });
await publishes('Folder', [onFolder], token);

const { client } = await harness.follower((await harness.request(`${onFolder.url}-/tuf/1.root.json`)).bytes)(
  onFolder.url,
);
const files = {
  Timestamp: '-/tuf/timestamp.json',
  'Signed index': `-/tuf/targets/package-0/${(await client.find('package-0/index.json')).hashes.sha256}.index.json`,
  Archive: 'package-0/-/package-0-2.0.0.tgz',
};
const readRows = [];
async function readAll(label, server, as) {
  const figures = [];
  for (const path of Object.values(files)) figures.push(await reads(server.url + path, as));
  readRows.push([label, ...figures]);
  await server.stop();
}
await readAll('nginx, one worker', await nginx(join(dir, 'public')));
await readAll('tufguard, folder', onFolder);
await readAll('tufguard, folder, with a token', await harness.serve({ repo: dir, limits, read: 'token' }), token);

const database = await (await harness.postgres()).create();
succeeded(await harness.cli(['database', 'import', '--repo', dir, '--database', database]));
const replicas = await Promise.all([0, 1].map(() => harness.serve({ repo: dir, limits, database })));
await publishes('PostgreSQL, two replicas', replicas, token);
await replicas[1].stop();
await readAll('tufguard, PostgreSQL', replicas[0]);

table(`Reads a second, over ${READS.connections} connections`, 'Server', ...Object.keys(files));
for (const cells of readRows) row(...cells);
console.log(
  `\n${machine()}. Load average ${[...load, loadavg()[0]].map((value) => value.toFixed(1)).join(' before, ')} after.`,
);
