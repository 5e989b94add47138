// Times Composer with and without tufguard, and prints a Markdown table.
//   node bench/composer.js [--pairs 3] [--latency 0,30] [--only install]
// With --requests it counts requests instead, on a repository with as many bins as Drupal's.
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { Publisher } from 'tufguard/publisher';
import { serve } from 'tufguard/testing';
import { archiveOf, Project } from '../test/composer/support.js';
import { succeeded, tempDir, writeFiles } from '../test/support/process.js';

const { values: options } = parseArgs({
  options: {
    pairs: { type: 'string', default: '3' },
    latency: { type: 'string', default: '0,30' },
    only: { type: 'string', default: '' },
    requests: { type: 'boolean', default: false },
  },
});
const INSTALLED = options.requests ? 100 : 300;
// With an index and nine archives each, these make 20,000 targets.
const PACKAGES = options.requests ? INSTALLED + 1 : 2000;
const VERSIONS = Array.from({ length: options.requests ? 40 : 9 }, (_, i) => `1.${i}.0`).reverse();
const nameOf = (i) => `bench/p${i}`;

/** A static repository that the publisher has signed, served from memory. Package i needs 4i+1 to 4i+4. */
async function buildRegistry() {
  const host = await serve();
  const files = { 'packages.json': JSON.stringify({ packages: [], 'metadata-url': '/p2/%package%.json' }) };
  files['dist/unused.zip'] = await archiveOf('bench/unused', '1.0.0');
  for (let i = 0; i < PACKAGES; i++) {
    const name = nameOf(i);
    const needs = [1, 2, 3, 4].map((n) => 4 * i + n).filter((other) => other < INSTALLED);
    const require = Object.fromEntries(needs.map((other) => [nameOf(other), '^1.0']));
    if (i < INSTALLED) files[`dist/${name}.zip`] = await archiveOf(name, VERSIONS[0]);
    const versions = VERSIONS.map((version) => {
      const url = `${host.url}dist/${i < INSTALLED && version === VERSIONS[0] ? name : 'unused'}.zip`;
      // Versions differ in what they require, or Composer's optimizer would leave the solver one of each.
      return { name, version, require: { ...require, php: `>=5.${version.slice(2)}` }, dist: { type: 'zip', url } };
    });
    files[`p2/${name}.json`] = JSON.stringify({ packages: { [name]: versions } });
  }
  const dir = join(tempDir('repository'), 'repository');
  const publisher = await Publisher.init(dir, {
    passphrase: () => 'for the benchmark',
    ecosystem: 'composer',
    url: host.url,
    // 2,048 bins, as Drupal has for its 165,000 targets. The count of requests does not depend on how full they are.
    binSize: options.requests ? 3 : undefined,
  });
  await publisher.add(writeFiles(tempDir('static'), files));
  await publisher.publish();
  const metadata = join(dir, 'public/metadata');
  for (const name of readdirSync(metadata).filter((file) => file.endsWith('.json')))
    files[`metadata/${name}`] = readFileSync(join(metadata, name));

  // With Last-Modified plain Composer caches indexes and revalidates them, as with a real host.
  const modified = new Date().toUTCString();
  host.route(/./, (request, response) => {
    const body = files[request.url.slice(1)];
    if (body === undefined) response.writeHead(404).end();
    else if (request.headers['if-modified-since'] === modified) response.writeHead(304).end();
    else response.writeHead(200, { 'last-modified': modified, 'content-length': Buffer.byteLength(body) }).end(body);
  });
  return { host, url: host.url, rootFile: () => join(metadata, '1.root.json'), metadata };
}

/** Every run starts without vendor/. A cold one also has a new user, so that no cache helps. */
const SCENARIOS = [
  { name: 'install, cold caches', args: ['install'] },
  { name: 'install, warm caches', args: ['install'], warm: true },
  { name: 'update, cold caches', args: ['update'] },
  { name: 'update, warm caches', args: ['update'], warm: true },
];

async function time(project, { args, warm }) {
  const clone = project.clone(warm ? project.home : undefined);
  const start = performance.now();
  const { stderr } = succeeded(await clone.composer([...args, '--no-progress']));
  const seconds = (performance.now() - start) / 1000;
  if (
    !clone.installed(nameOf(INSTALLED - 1)) ||
    project.isProtected !== stderr.includes(`${INSTALLED} packages verified`)
  )
    throw new Error(`The run did not do its work:\n${stderr}`);
  for (const dir of warm ? [clone.dir] : [clone.dir, clone.home]) rmSync(dir, { recursive: true });
  return seconds;
}

function summarize(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b);
  const median = (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
  return `${median.toFixed(2)} (${sorted[0].toFixed(2)} to ${sorted.at(-1).toFixed(2)})`;
}

const registry = await buildRegistry();
const manifest = { require: { [nameOf(0)]: '^1.0' }, repositories: [{ type: 'composer', url: registry.url }] };
const plain = Object.assign(Project.create(manifest), { isProtected: false });
succeeded(await plain.composer(['update']));
const guarded = Object.assign(await Project.installed(registry, manifest), { isProtected: true });

const version = succeeded(await plain.composer(['--version'])).stdout.split(' ')[2];
console.log(`Composer ${version}, Node ${process.versions.node}, ${cpus().length} × ${cpus()[0].model}.`);

async function countRequests() {
  console.log(`${readdirSync(registry.metadata).length} metadata files.\n`);
  console.log('| Run, cold caches | Plain | Protected | Ratio |\n| --- | --- | --- | --- |');
  const older = Object.fromEntries(Array.from({ length: INSTALLED }, (_, i) => [nameOf(i), '<1.20']));
  const runs = {
    update: (clone) => clone.composer(['update']),
    'update to versions that are not the newest': (clone) =>
      clone.edit('composer.json', ({ require }) => Object.assign(require, older)).composer(['update']),
    install: (clone) => clone.composer(['install']),
    'then require of one more package, warm': async (clone) => {
      succeeded(await clone.composer(['install']));
      registry.host.requests.length = 0;
      return clone.composer(['require', nameOf(INSTALLED)]);
    },
  };
  for (const [name, run] of Object.entries(runs)) {
    const counts = [];
    for (const project of [plain, guarded]) {
      registry.host.requests.length = 0;
      succeeded(await run(project.clone()));
      counts.push(registry.host.requests.length);
    }
    console.log(`| ${name} | ${counts.join(' | ')} | ${(counts[1] / counts[0]).toFixed(1)} |`);
  }
}

async function measureTimes() {
  console.log(`Median (least to most) of ${options.pairs} alternating pairs.\n`);
  console.log('| Run | Latency | Plain, s | Protected, s | Ratio |\n| --- | --- | --- | --- | --- |');
  for (const latency of options.latency.split(',')) {
    registry.host.latencyMs = Number(latency);
    for (const scenario of SCENARIOS.filter(({ name }) => name.includes(options.only))) {
      const times = new Map([plain, guarded].map((project) => [project, []]));
      for (let pair = 0; pair < Number(options.pairs); pair++) {
        for (const project of pair % 2 ? [guarded, plain] : [plain, guarded])
          times.get(project).push(await time(project, scenario));
        registry.host.requests.length = 0;
      }
      const [without, under] = times.values();
      const columns = [without, under, under.map((seconds, i) => seconds / without[i])].map(summarize);
      console.log(`| ${scenario.name} | ${latency} ms | ${columns.join(' | ')} |`);
    }
  }
}

await (options.requests ? countRequests() : measureTimes());
await registry.host.close();
