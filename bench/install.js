// Protected against plain installs of a real tree, from one host.
//   node bench/install.js [--managers bun,deno] [--only warm] [--targets 200000] [--trust npm] [--latency 0]
//     [--pairs 9] [--seconds 60]
import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { succeeded } from '../test/support/process.js';
import { openNpmStandIn } from './support/npm-stand-in.js';
import { openRepository, projectPair, REAL_TREE } from './support/repositories.js';
import { alternate, machine, median, row, table, timed } from './support/timing.js';

// In this order, each leaves the caches warm for the next.
const SCENARIOS = {
  'No lockfile, cold': { cold: true },
  'No lockfile, warm': {},
  'Frozen, cold': { cold: true, frozen: true },
  'Frozen, warm': { frozen: true },
  'Frozen, warm, busy': { frozen: true, busy: true },
  'Nothing to do, warm': { installed: true },
};
const option = (fallback) => ({ type: 'string', default: fallback });
const { values } = parseArgs({
  options: {
    managers: option('npm11,pnpm11,yarn4,pnpm12,bun,deno'),
    trust: option('tuf'),
    latency: option('30'),
    targets: option('20000'),
    pairs: option('5'),
    seconds: option('20'),
    only: option(''),
  },
});
const [latency, pairs] = [values.latency, values.pairs].map(Number);
const signed = await openRepository(Number(values.targets));
const repository = values.trust === 'npm' ? await openNpmStandIn(signed) : signed;

async function install(app, { cold, frozen, installed, busy }) {
  if (!installed) app.remove('node_modules', '.yarn', ...(frozen ? [] : [app.manager.lockfile]));
  for (const name of cold ? readdirSync(app.home) : []) rmSync(join(app.home, name), { recursive: true });
  if (busy && app.isProtected) await repository.publishOthers(10);
  const args = [
    ...(frozen ? app.manager.frozen : ['install']),
    ...(['yarn4', 'deno'].includes(app.id) ? [] : ['--ignore-scripts']),
  ];
  const wrapped = app.isProtected && app.manager.wrapped;
  return timed(async () => {
    const { output } = succeeded(
      await (wrapped ? app.tufguard([app.manager.name, ...args]) : app.exec(app.manager.name, args)),
    );
    if (app.isProtected && !/tufguard: 3\d\d packages verified/.test(output))
      throw new Error(`Not verified:\n${output}`);
  });
}

const scenarios = Object.entries(SCENARIOS).filter(
  ([name, { busy }]) => new RegExp(values.only).test(name) && !(busy && values.trust === 'npm'),
);
table(
  `${machine()}\n${values.trust === 'npm' ? "npm's signatures" : `${values.targets} targets`}, ${latency} ms a request. Plain seconds, added milliseconds and ratio; medians of up to ${pairs} pairs, as many as start in ${values.seconds} s`,
  'Manager',
  ...scenarios.map(([name]) => name),
);
for (const id of values.managers.split(',')) {
  const apps = await projectPair(id, repository, { dependencies: REAL_TREE });
  await repository.reset(0);
  if (scenarios[0][1] !== SCENARIOS['No lockfile, cold']) for (const app of apps) await install(app, {});
  await repository.reset(latency);
  const cells = [];
  for (const [, scenario] of scenarios) {
    const runs = apps.map((app) => () => install(app, scenario));
    const [plain, guarded] = (await alternate(pairs, ...runs, Number(values.seconds))).map(median);
    const added = Math.round((guarded - plain) * 100) * 10;
    cells.push(`${plain.toFixed(2)} s ${added < 0 ? '−' : '+'}${Math.abs(added)} ms (${(guarded / plain).toFixed(2)})`);
  }
  row(id, ...cells);
  if (id === 'npm11' && repository.audit) {
    const seconds = [];
    for (let i = 0; i < 3; i++) seconds.push(await repository.audit(apps[0]));
    row('npm audit signatures, cold, after a plain install', `${median(seconds).toFixed(2)} s`);
  }
  for (const app of apps) for (const dir of [app.dir, app.home]) rmSync(dir, { recursive: true });
}
await repository.close();
