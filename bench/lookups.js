// 1,000 lookups among 100,000 targets in 256 bins, beside tuf-js, each with a warm cache on disk.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { realpathSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { Guard } from '../dist/guard/guard.js';
import { findProject } from '../dist/project/project.js';
import { serve, TestRepository } from '../dist/testing/index.js';
import { NEW_NODE, TOOLS } from '../test/support/managers.js';
import { tempDir, writeFiles } from '../test/support/process.js';
import { alternate, median, row, spread, table, timed } from './support/timing.js';

// tuf-js needs a newer Node, so both run on that.
if (process.execPath !== realpathSync(NEW_NODE)) {
  execFileSync(NEW_NODE, process.argv.slice(1), { stdio: 'inherit' });
  process.exit();
}
const { Updater } = createRequire(join(TOOLS, 'tuf-js/'))('tuf-js');

const path = (i) => `package-${i}/-/package-${i}-1.0.0.tgz`;
const repo = new TestRepository();
for (let bin = 0; bin < 256; bin++) repo.delegate(`bin-${bin}`, { hashPrefixes: [bin.toString(16).padStart(2, '0')] });
for (let i = 0; i < 100_000; i++)
  repo.addTarget(path(i), String(i), { role: `bin-${createHash('sha256').update(path(i)).digest()[0]}` });
const host = await serve(repo.publish());
const wanted = Array.from({ length: 1000 }, (_, i) => path(i * 100));

process.env.TUFGUARD_CACHE_DIR = tempDir('cache');
const project = findProject(writeFiles(tempDir('app'), { '.pki/tuf/127.0.0.1.json': repo.root() }));
const metadataDir = tempDir('tuf-js');
writeFileSync(join(metadataDir, 'root.json'), repo.root());

async function lookUp(find) {
  for (const target of wanted) if (!(await find(target))) throw new Error(`${target} was not found`);
}
const ours = async () => {
  const guard = new Guard(project, { network: {} });
  const repository = guard.repository(host.url, { metadata: '-/tuf/' });
  await lookUp((target) => repository.find(target)).finally(() => guard.close());
};
const theirs = () => {
  const updater = new Updater({ metadataDir, metadataBaseUrl: host.metadataUrl });
  return lookUp((target) => updater.getTargetInfo(target));
};
await ours().then(theirs);
const [a, b] = await alternate(
  3,
  () => timed(ours),
  () => timed(theirs),
);
table(
  `1,000 lookups, one after another, on Node ${process.version}; seconds, median (range) of 3 pairs`,
  'tufguard',
  'tuf-js',
  'Times faster',
);
row(spread(a), spread(b), (median(b) / median(a)).toFixed(1));
await host.close();
