// "tufguard serve --upstream" beside Verdaccio with an uplink, and the cost of a refresh. It reads /proc, so needs Linux.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { loadavg } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { freePort, repository, serve, until } from '../test/server/support.js';
import { TOOLS } from '../test/support/managers.js';
import { succeeded, tempDir, writeFiles } from '../test/support/process.js';
import { startProxy, Upstream } from '../test/upstream/support.js';
import { startRealUpstream } from './support/real-upstream.js';
import { projectPair, REAL_TREE } from './support/repositories.js';
import { startLink } from './support/slow-link.js';
import { alternate, machine, median, row, spread, table, timed } from './support/timing.js';

const option = (fallback) => ({ type: 'string', default: fallback });
const { values } = parseArgs({
  options: { managers: option('npm11,pnpm12'), pairs: option('1'), latency: option('30'), known: option('300,3000') },
});
const listOf = (text) => text.split(',').filter(Boolean);

/** Seconds of processor time: of a process, or of the children that it has waited for. */
function cpu(pid, ofChildren) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').map(Number);
  return (ofChildren ? fields[13] + fields[14] : fields[11] + fields[12]) / 100;
}
const peakMegabytes = (pid) => /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1] / 1000;

/** Each starts empty, with its defaults but for logging. */
const SERVERS = {
  async Verdaccio(upstream) {
    const port = await freePort();
    const config = {
      storage: './storage',
      auth: { htpasswd: { file: './htpasswd' } },
      uplinks: { upstream: { url: upstream.url } },
      packages: { '**': { access: '$all', proxy: 'upstream' } },
      log: { type: 'stdout', level: 'error' },
    };
    const cwd = writeFiles(tempDir('verdaccio'), { 'config.yaml': JSON.stringify(config) });
    const args = [join(TOOLS, 'verdaccio/bin/verdaccio'), '--config', 'config.yaml', '--listen', `127.0.0.1:${port}`];
    const child = spawn(process.execPath, args, { cwd, env: { HOME: cwd, NODE_ENV: 'production' }, stdio: 'ignore' });
    process.once('exit', () => child.kill());
    await until(() => fetch(`http://127.0.0.1:${port}/-/ping`).catch(() => false));
    return { child, port, dir: cwd };
  },
  async tufguard(upstream, empty) {
    const dir = tempDir('proxy');
    cpSync(empty.dir, dir, { recursive: true });
    // Sigstore's repository is not on loopback.
    const { child, url } = await serve({ repo: dir, upstream: { url: upstream.url, npmSignatures: false } });
    return { child, port: Number(new URL(url).port), dir };
  },
};

/** By a user whose caches are empty. */
async function install(app, frozen, { child }, link, upstream) {
  app.remove('node_modules', '.yarn', ...(frozen ? [] : [app.manager.lockfile]));
  for (const name of readdirSync(app.home)) rmSync(join(app.home, name), { recursive: true });
  const args = [
    ...(frozen ? app.manager.frozen : ['install']),
    ...(['yarn4', 'deno'].includes(app.id) ? [] : ['--ignore-scripts']),
  ];
  const [command, ...rest] = [
    ...(app.isProtected && app.manager.wrapped ? ['tufguard'] : []),
    app.manager.name,
    ...args,
  ];
  const before = { server: cpu(child.pid), client: cpu('self', true), requests: link.requests };
  await upstream.reset(Number(values.latency));
  const seconds = await timed(async () => succeeded(await app.exec(command, rest, { timeout: 900_000 })));
  return {
    seconds,
    server: cpu(child.pid) - before.server,
    client: cpu('self', true) - before.client,
    requests: link.requests - before.requests,
    upstream: await upstream.reset(Number(values.latency)),
    megabytes: peakMegabytes(child.pid),
  };
}

async function installs() {
  const [upstream, empty, link] = await Promise.all([
    startRealUpstream(),
    repository(),
    startLink(Number(values.latency)),
  ]);
  const title = `${upstream.packages} packages, ${values.latency} ms a request on both links, ${values.pairs} pairs. Verdaccio / tufguard`;
  table(
    title,
    'Manager',
    'Install',
    'Seconds',
    'Ratio',
    'Server CPU s',
    'Client CPU s',
    'Requests',
    'To upstream',
    'Peak MB',
  );
  for (const id of listOf(values.managers)) {
    const apps = await projectPair(
      id,
      { url: link.url, protect: (app) => app.protect({ url: link.url, repo: { root: () => empty.root } }) },
      { dependencies: REAL_TREE },
    );
    for (const frozen of [false, true]) {
      const sides = Object.values(SERVERS).map((start, side) => async () => {
        const server = await start(upstream, empty);
        link.port = server.port;
        const results = [];
        while (results.length < 2) results.push(await install(apps[side], frozen, server, link, upstream));
        server.child.kill();
        await once(server.child, 'close');
        rmSync(server.dir, { recursive: true });
        return results;
      });
      const results = await alternate(Number(values.pairs), ...sides);
      for (const [run, when] of ['first sight', 'afterwards'].entries()) {
        const of = (key) => results.map((side) => side.map((pair) => pair[run][key]));
        const both = (key, digits) =>
          of(key)
            .map((all) => median(all).toFixed(digits))
            .join(' / ');
        const [theirs, ours] = of('seconds').map(median);
        const cells = [both('server', 1), both('client', 1), both('requests'), both('upstream'), both('megabytes')];
        row(
          id,
          `${frozen ? 'frozen' : 'no lockfile'}, ${when}`,
          of('seconds').map(spread).join(' / '),
          (ours / theirs).toFixed(2),
          ...cells,
        );
      }
    }
  }
  upstream.close();
}

/** The server looks at every package every few seconds here. Between two looks, one in twenty may get a new version. */
async function refreshes(known) {
  const ends = [];
  const t = { after: (end) => ends.push(end) };
  const upstream = await Upstream.start(t);
  const names = Array.from({ length: known }, (_, i) => `package-${i}`);
  const release = (name, minor) => upstream.add({ name, version: `1.${minor}.0` }, { bytes: `${name} ${minor}` });
  for (const name of names) for (let minor = 0; minor < 10; minor++) release(name, minor);
  const proxy = await startProxy(t, upstream, { refresh: '3s', malware: undefined });
  await proxy.want(names);
  const pass = async () => {
    const [before, from] = [cpu(proxy.child.pid), upstream.requests.length];
    await until(() => upstream.requests.length - from >= known);
    // Lets the last commit finish.
    await proxy.want(names[0]);
    return ((cpu(proxy.child.pid) - before) * 1000) / (upstream.requests.length - from);
  };
  await pass();
  const unchanged = await pass();
  for (const name of names.filter((_, i) => i % 20 === 0)) release(name, 10);
  row(known, unchanged.toFixed(2), (await pass()).toFixed(2), peakMegabytes(proxy.child.pid).toFixed());
  await Promise.all(ends.map((end) => end()));
}

const load = loadavg()[0];
if (values.managers) await installs();
table(
  "A refresh: the server's CPU ms for each known package",
  'Known packages',
  'None changed',
  '5% changed',
  'Peak MB',
);
for (const known of listOf(values.known)) await refreshes(Number(known));
console.log(`\n${machine()}. Load average ${load.toFixed(1)} before, ${loadavg()[0].toFixed(1)} after.`);
