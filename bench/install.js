// Protected against plain installs of a real tree, from one host.
import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { MANAGERS } from '../test/support/managers.js';
import { succeeded } from '../test/support/process.js';
import { openRepository, projectPair, REAL_TREE } from './support/repositories.js';
import { alternate, machine, median, row, spread, table, timed } from './support/timing.js';

const SCENARIOS = {
  'no lockfile, cold': { cold: true },
  'no lockfile, warm': {},
  'frozen, cold': { cold: true, frozen: true },
  'frozen, warm': { frozen: true },
};
const option = (fallback) => ({ type: 'string', default: fallback });
const { values } = parseArgs({
  options: {
    managers: option(Object.keys(MANAGERS).join()),
    latency: option('30,0'),
    targets: option('20000,200000'),
    pairs: option('3'),
    only: option(''),
  },
});

function install(app, { cold, frozen }) {
  app.remove('node_modules', '.yarn', ...(frozen ? [] : [app.manager.lockfile]));
  for (const name of cold ? readdirSync(app.home) : []) rmSync(join(app.home, name), { recursive: true });
  const args = [
    ...(frozen ? app.manager.frozen : ['install']),
    ...(['yarn4', 'deno'].includes(app.id) ? [] : ['--ignore-scripts']),
  ];
  const wrapped = app.isProtected && app.manager.wrapped;
  return timed(async () =>
    succeeded(await (wrapped ? app.tufguard([app.manager.name, ...args]) : app.exec(app.manager.name, args))),
  );
}

console.log(machine());
for (const targets of values.targets.split(',').map(Number)) {
  const repository = await openRepository(targets);
  for (const latency of values.latency.split(',').map(Number)) {
    table(
      `${targets} targets, ${latency} ms a request; seconds, median (range) of ${values.pairs} pairs`,
      'Manager',
      'Install',
      'Plain',
      'Protected',
      'Ratio',
    );
    for (const id of values.managers.split(',')) {
      const apps = await projectPair(id, repository, { dependencies: REAL_TREE });
      const scenarios = Object.entries(SCENARIOS).filter(([name]) => name.includes(values.only));
      await repository.reset(0);
      if (scenarios[0][1] !== SCENARIOS['no lockfile, cold']) for (const app of apps) await install(app, {});
      await repository.reset(latency);
      for (const [name, scenario] of scenarios) {
        const [plain, guarded] = await alternate(
          Number(values.pairs),
          ...apps.map((app) => () => install(app, scenario)),
        );
        row(id, name, spread(plain), spread(guarded), (median(guarded) / median(plain)).toFixed(2));
      }
      for (const app of apps) for (const dir of [app.dir, app.home]) rmSync(dir, { recursive: true });
    }
  }
  repository.close();
}
