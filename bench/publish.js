// Adds one package to a large repository, each time in a new process: node bench/publish.js [targets] [runs]
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { RepositoryFolder } from '../dist/publisher/working-folder.js';
import { changesFor } from '../dist/publisher/asked/from-files.js';
import { tempDir } from '../test/support/process.js';
import { tarball } from '../test/support/tarball.js';

const options = { passphrase: () => 'for this benchmark only' };
const VERSIONS_PER_PACKAGE = 9;

/** What `repo add` and `repo publish` do, from the start of the process, with the unlocking timed apart. */
async function addOne(dir, file) {
  const folder = new RepositoryFolder(dir, options);
  const before = performance.now();
  for (const { keyid, role } of folder.keyring.list()) if (role !== 'root') await folder.keyring.signer(keyid).unlock();
  const unlocking = performance.now() - before;
  await folder.stage(await changesFor(await folder.ecosystem(), [file], {}));
  const { versions } = await folder.publish();
  const megabytes = process.resourceUsage().maxRSS / 1024;
  console.log(
    JSON.stringify({ ms: performance.now() - unlocking, unlocking, megabytes, files: Object.keys(versions).length }),
  );
}

/** Every role and index is real. The archives are signed and not stored, as in a mirror of metadata only. */
async function fill(dir, targets) {
  const folder = new RepositoryFolder(dir, options);
  await folder.init({});
  const [template] = await changesFor(await folder.ecosystem(), [tarball({ name: 'x', version: '1.0.0' })], {});
  const blob = { ...template.blob, content: undefined };
  const changes = [];
  for (let i = 0; i < targets / (VERSIONS_PER_PACKAGE + 1); i++) {
    for (let minor = 0; minor < VERSIONS_PER_PACKAGE; minor++) {
      const id = { name: `package-${i}`, version: `1.${minor}.0` };
      changes.push({ ...template, ...id, blob, manifest: { ...template.manifest, ...id } });
    }
  }
  const published = await folder.repository.commit(changes);
  console.log(
    JSON.stringify({ targets: published.targets.length, bins: 2 ** (await folder.repository.state()).top.bins.bits }),
  );
}

// A child's peak memory starts at its parent's, so this process stays small.
const child = (...args) => JSON.parse(execFileSync(process.execPath, [fileURLToPath(import.meta.url), ...args]));

const [mode = '100000', ...args] = process.argv.slice(2);
if (mode === 'fill') await fill(args[0], Number(args[1]));
else if (mode === 'add') await addOne(...args);
else {
  const dir = tempDir('bench');
  const { targets, bins } = child('fill', dir, mode);
  const runs = Array.from({ length: Number(args[0] ?? 9) }, (_, i) => {
    const file = join(dir, `new-${i}.tgz`);
    writeFileSync(file, tarball({ name: `new-${i}`, version: '1.0.0' }));
    return child('add', dir, file);
  });
  const of = (field) => runs.map((run) => Math.round(run[field])).sort((a, b) => a - b);
  const summary = (field, unit) => `median ${of(field)[runs.length >> 1]} ${unit}, most ${of(field).at(-1)} ${unit}`;
  console.log(`${cpus().length} x ${cpus()[0].model}, Node ${process.version}`);
  console.log(`One package added to ${targets} targets in ${bins} bins, ${runs.length} times:`);
  console.log(`  time, with start-up and without unlocking: ${summary('ms', 'ms')}`);
  console.log(`  unlocking three key files: ${summary('unlocking', 'ms')}`);
  console.log(`  peak memory, with unlocking: ${summary('megabytes', 'MB')}`);
  console.log(`  role files written: ${summary('files', 'files')}`);
}
