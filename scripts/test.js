// Runs every *.test.js below test/, or those whose path contains one of the arguments. Flags go to `node --test`.
import { spawnSync } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { globSync } from 'tinyglobby';

const args = process.argv.slice(2);
const filters = args.filter((arg) => !arg.startsWith('-'));
const files = globSync('test/**/*.test.js', { ignore: ['**/node_modules/**'] })
  .filter((file) => filters.length === 0 || filters.some((filter) => file.includes(filter)))
  .sort();
if (files.length === 0) throw new Error(`No test file matches ${filters.join(', ')}.`);

const flags = [
  '--test',
  '--test-reporter=spec',
  `--test-concurrency=${availableParallelism() + 1}`,
  ...args.filter((arg) => arg.startsWith('-')),
];
process.exitCode = spawnSync(process.execPath, [...flags, ...files], { stdio: 'inherit' }).status ?? 1;
