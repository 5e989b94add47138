// Installs what the tests, the demo and the benchmarks need, unless it is there already, and builds.
import { execSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const top = fileURLToPath(new URL('..', import.meta.url));
const changed = (file) => statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;
// Without the variables of the `npm run` that started us, each folder's own .npmrc applies.
const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => name !== 'npm_config_local_prefix'));

for (const dir of [top, join(top, 'test/tools')]) {
  if (changed(join(dir, 'node_modules/.package-lock.json')) >= changed(join(dir, 'package-lock.json'))) continue;
  execSync('npm ci --ignore-scripts --include=dev --no-audit --no-fund', { cwd: dir, env, stdio: 'inherit' });
}
await import('./build.js');
