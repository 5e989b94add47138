// What protection costs besides install time: requests, start-up, memory, size and growth.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { succeeded, tempDir } from '../test/support/process.js';
import { openRepository, projectPair, REAL_TREE } from './support/repositories.js';
import { alternate, machine, median, row, table, timed } from './support/timing.js';

const repository = await openRepository(20_000);
const passed = async (result) => succeeded(await result);
const made = (size) => ({ dependencies: { [`made${size}-0`]: '1.0.0' } });
table(machine(), 'Measure', 'Result');

for (const id of ['npm11', 'pnpm11', 'yarn4']) {
  const [, app] = await projectPair(id, repository, { dependencies: REAL_TREE });
  const install = () => passed(app.run(id === 'npm11' ? ['install', '--ignore-scripts'] : ['install']));
  await install();
  app.remove('node_modules', app.manager.lockfile);
  await repository.reset(0);
  await install();
  row(`Requests for a warm install without a lockfile, ${id}`, await repository.reset(0));
}

async function added(label, ...commands) {
  const [plain, guarded] = await alternate(15, ...commands.map((command) => () => timed(() => passed(command()))));
  row(label, `${Math.round((median(guarded) - median(plain)) * 1000)} ms`);
}
for (const id of ['pnpm10', 'pnpm11', 'pnpm12', 'yarn4', 'yarn1']) {
  const apps = await projectPair(id, repository, { scripts: { nothing: 'true' } });
  for (const app of apps) await passed(app.run());
  await added(`Time added to \`run\`, ${id}`, ...apps.map((app) => () => app.run(['run', 'nothing'])));
}
const [outside, inside] = await projectPair('bun', repository, {});
const shims = join(tempDir('shims'), 'bin');
await passed(inside.tufguard(['enable', '--dir', shims]));
await added(
  'Time added by a shim outside a protected project',
  ...['', `${shims}:`].map((first) => () => outside.plain(['--version'], { env: { PATH: first + outside.env.PATH } })),
);

/** The peak memory and processor time of pnpm's gateway, which is all of our work in a process of its own. Linux only. */
async function gatewayUse(size) {
  const [, app] = await projectPair('pnpm12', repository, made(size));
  const read = (pid, file) => {
    try {
      return readFileSync(`/proc/${pid}/${file}`, 'utf8');
    } catch {
      return '';
    }
  };
  const use = { megabytes: 0, seconds: 0 };
  let pid;
  const watch = setInterval(() => {
    pid ??= readdirSync('/proc').find((other) => read(other, 'cmdline').includes(`${app.dir}/.pki/tufguard/pnpm.cjs`));
    use.megabytes = Math.max(use.megabytes, (/VmHWM:\s*(\d+)/.exec(read(pid, 'status'))?.[1] ?? 0) / 1000);
    const [user = 0, system = 0] = read(pid, 'stat').split(' ').slice(13, 15).map(Number);
    use.seconds = Math.max(use.seconds, (user + system) / 100);
  }, 20);
  await passed(app.run()).finally(() => clearInterval(watch));
  return { ...use, app };
}
const { megabytes, app } = await gatewayUse(1000);
row('Our peak memory, 1,000 packages, cold', `${Math.round(megabytes)} MB`);
const [small, large] = [await gatewayUse(300), await gatewayUse(3000)];
row(
  'Our processor time, 300 and 3,000 packages, cold',
  `${small.seconds} s and ${large.seconds} s: ${(large.seconds / small.seconds).toFixed(1)} times`,
);
const hook = join(app.dir, '.pki/tufguard');
row(
  'Committed hook',
  `${Math.round(readdirSync(hook).reduce((size, file) => size + statSync(join(hook, file)).size, 0) / 1000)} kB`,
);
repository.close();
