// The main job: publish real packages, protect a project, install with real pnpm, and see a tampered archive refused.
// Then the same without a server, under npm's signatures; and a signing proxy that revokes malware.
import { spawn } from 'node:child_process';
import { on } from 'node:events';
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { create } from 'tar';
import { managerEnv, MANAGERS } from '../test/support/managers.js';
import { hoursAgo, NpmRegistry } from '../test/support/npm-registry.js';
import { run, tempDir, TOP, writeFiles } from '../test/support/process.js';
import { hostFolder } from './static-server.js';

const work = tempDir('demo');
const project = join(work, 'app');
const env = { ...managerEnv(MANAGERS.pnpm10, tempDir('home')), TUFGUARD_PASSPHRASE: 'for this demo only' };

async function show(cwd, line, { fails = false } = {}) {
  console.log(`\n$ ${line}`);
  const [command, ...args] = line.split(' ');
  const { code, output } = await run(command, args, { cwd, env });
  process.stdout.write(output);
  if ((code !== 0) !== fails) throw new Error(`"${line}" should have ${fails ? 'failed' : 'passed'}.`);
  return output;
}

console.log("# 1. Pack some of tufguard's own dependencies, and publish them to a signed repository");
const dependencies = {};
for (const name of ['semver', 'ini', 'js-yaml', 'argparse']) {
  const cwd = join(TOP, 'node_modules', name);
  dependencies[name] = JSON.parse(readFileSync(join(cwd, 'package.json'), 'utf8')).version;
  await create(
    { gzip: true, portable: true, cwd, prefix: 'package', file: join(work, `${name}.tgz`) },
    readdirSync(cwd),
  );
}
await show(work, 'tufguard repo init --repo registry');
await show(work, `tufguard repo add ${Object.keys(dependencies).join('.tgz ')}.tgz --repo registry`);
await show(work, 'tufguard repo publish --repo registry');

const server = (await hostFolder(join(work, 'registry/public'))).unref();
const url = `http://127.0.0.1:${server.address().port}/`;

console.log(`\n# 2. Protect a project and install as usual. A static web server has registry/public at ${url}`);
delete dependencies.argparse;
writeFiles(project, {
  'package.json': { name: 'app', private: true, dependencies },
  'pnpm-workspace.yaml': 'updateNotifier: false\n',
});
await show(project, `tufguard protect ${url} --root ../registry/public/-/tuf/1.root.json`);
await show(project, 'pnpm install');

console.log('\n# 3. The host is hacked: one bit of semver changes. A teammate installs with an empty store');
const archive = join(work, `registry/public/semver/-/semver-${dependencies.semver}.tgz`);
const bytes = readFileSync(archive);
bytes[bytes.length >> 1] ^= 1;
writeFileSync(archive, bytes);
rmSync(join(project, 'node_modules'), { recursive: true });
env.HOME = tempDir('teammate');
const output = await show(project, 'pnpm install', { fails: true });
if (!output.includes('ARCHIVE_MISMATCH') || existsSync(join(project, 'node_modules/semver/package.json'))) {
  throw new Error('The tampered archive was not refused.');
}
console.log('\n# The tampered package was refused, and is not in node_modules.');
server.closeAllConnections();

console.log(
  "\n# 4. No server: npm's own signatures. Stand-ins on loopback play the registry and Sigstore, hence the two flags",
);
const hosts = [];
const npm = await NpmRegistry.start({ after: (close) => hosts.push(close) });
npm.add({ name: 'ini', version: dependencies.ini }, { bytes: readFileSync(join(work, 'ini.tgz')) });
const hijacked = dependencies.ini.replace(/\d+$/, '99');
npm.add({ name: 'ini', version: hijacked }, { time: hoursAgo(1) });
const site = writeFiles(join(work, 'site'), {
  'package.json': { name: 'site', private: true, dependencies: { ini: `^${dependencies.ini}` } },
  'pnpm-workspace.yaml': 'updateNotifier: false\n',
  '.npmrc': `registry=${npm.url}\n`,
  '../sigstore-root.json': npm.repo.root(),
});
await show(site, `tufguard protect --metadata-url ${npm.sigstore.metadataUrl} --root ../sigstore-root.json`);

console.log(
  `\n# 5. A hijacked account published ini ${hijacked} an hour ago, and npm signed it. The install passes it over`,
);
await show(site, 'pnpm install');
if (JSON.parse(readFileSync(join(site, 'node_modules/ini/package.json'), 'utf8')).version !== dependencies.ini) {
  throw new Error('The young version was installed.');
}

console.log('\n# 6. A mirror swaps the archive and its digest. A new teammate installs');
npm.replace('ini', dependencies.ini, bytes);
rmSync(join(site, 'node_modules'), { recursive: true });
env.HOME = tempDir('teammate');
env.TUFGUARD_CACHE_DIR = tempDir('cache');
if (!(await show(site, 'pnpm install', { fails: true })).includes('SIGNATURE_INVALID')) {
  throw new Error('The swapped digest was not refused.');
}
console.log('\n# npm did not sign those bytes, so they were refused.');

console.log(
  "\n# 7. A team's signing proxy, in front of that registry. It starts empty, and signs what is first wanted",
);
npm.add({ name: 'tiny-helper', version: '1.0.0' });
const feed = writeFiles(join(work, 'advisories'), { 'README.md': 'Advisories in the OSV format.' });
await show(work, 'tufguard repo init --repo proxy');
const keys = `--metadata-url ${npm.sigstore.metadataUrl} --root sigstore-root.json`;
const serve = `serve --repo proxy --upstream ${npm.url} --malware advisories --listen 127.0.0.1:0 ${keys}`;
console.log(`\n$ tufguard ${serve} &`);
const proxy = spawn('tufguard', serve.split(' '), { cwd: work, env, stdio: ['ignore', 'pipe', 'inherit'] });
process.once('exit', () => proxy.kill());
const log = on(createInterface({ input: proxy.stdout }), 'line', { close: ['close'] });
async function logged(event) {
  for (let next; !(next = await log.next()).done;) {
    const entry = JSON.parse(next.value[0]);
    if (entry.event === event) return entry;
  }
  throw new Error('The proxy stopped.');
}
const team = writeFiles(join(work, 'team'), {
  'package.json': { name: 'team', private: true, dependencies: { 'tiny-helper': '^1.0.0' } },
  'pnpm-workspace.yaml': 'updateNotifier: false\n',
});
await show(team, `tufguard protect ${(await logged('listening')).url} --root ../proxy/public/-/tuf/1.root.json`);
await show(team, 'pnpm install');

console.log('\n# 8. An advisory calls that made-up package malware. The same user installs again, with a warm store');
const affected = [{ package: { ecosystem: 'npm', name: 'tiny-helper' }, versions: ['1.0.0'] }];
writeFiles(feed, { 'MAL-0000-1.json': { id: 'MAL-0000-1', modified: new Date(), affected } });
console.log(`\n(the proxy's log) ${(await logged('upstream-revoked')).change}`);
rmSync(join(team, 'node_modules'), { recursive: true });
const refusal = await show(team, 'pnpm install', { fails: true });
if (!refusal.includes('MAL-0000-1') || existsSync(join(team, 'node_modules/tiny-helper'))) {
  throw new Error('The malware was not refused.');
}
console.log('\n# The revocation reached the warm store, and the refusal names the advisory.');
proxy.kill();
await Promise.all(hosts.map((close) => close()));
