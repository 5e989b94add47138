// Runs the quick tests below test/; with --rest the others, and with --all both. Any other flag goes to `node --test`,
// and any other argument chooses the files whose path contains it.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { globSync } from 'tinyglobby';
import { MANAGERS } from '../test/support/managers.js';

/** One version of each manager. */
const QUICK_MANAGERS = ['npm11', 'pnpm12', 'yarn1', 'yarn4', 'bun', 'deno'];

const args = process.argv.slice(2);
const [all, rest] = ['--all', '--rest'].map((flag) => args.includes(flag));
const flags = args.filter((arg) => arg.startsWith('-') && !['--all', '--rest'].includes(arg));
const filters = args.filter((arg) => !arg.startsWith('-'));
const files = globSync('test/**/*.test.js', { ignore: ['**/node_modules/**'] })
  .filter((file) => filters.length === 0 || filters.some((filter) => file.includes(filter)))
  .sort();
const slow = files.filter((file) => file.endsWith('.slow.test.js'));
const quick = files.filter((file) => !slow.includes(file));

/** Whether a file calls managerIds, itself or in a module that it imports. */
function choosesManagers(file, seen = new Set()) {
  if (seen.has(file) || !file.startsWith('test') || !existsSync(file)) return false;
  seen.add(file);
  const text = readFileSync(file, 'utf8');
  const imports = [...text.matchAll(/(?:from|import) '(\.[^']+)'/g)].map(([, path]) => join(dirname(file), path));
  return /(?<!function )managerIds\(/.test(text) || imports.some((other) => choosesManagers(other, seen));
}

function passes() {
  const chosen = process.env.MANAGERS?.split(',');
  if (all) return [{ files, managers: chosen }];
  if (!rest) return [{ files: quick, managers: chosen ?? QUICK_MANAGERS }];
  const others = (chosen ?? Object.keys(MANAGERS)).filter((id) => !QUICK_MANAGERS.includes(id));
  // The quick files run again for the other versions. Only tests that are named for one do, so that none is repeated.
  const again = others.length > 0 ? quick.filter((file) => choosesManagers(file)) : [];
  return [
    { files: slow, managers: chosen },
    { files: again, managers: others, only: [`--test-name-pattern=\\b(${others.join('|')})\\b`] },
  ];
}

const runs = passes().filter((pass) => pass.files.length > 0);
if (runs.length === 0) throw new Error(`No test file matches ${filters.join(', ')}. "npm run test:all" has them all.`);
for (const { files, managers, only = [] } of runs) {
  const options = ['--test', '--test-reporter=spec', `--test-concurrency=${availableParallelism() + 1}`, ...only];
  const env = { ...process.env, MANAGERS: managers?.join(',') };
  const { status } = spawnSync(process.execPath, [...options, ...flags, ...files], { stdio: 'inherit', env });
  if (status !== 0) process.exitCode = status ?? 1;
}
