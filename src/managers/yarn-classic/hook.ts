/** The entry point of yarn-classic.cjs. Every `yarn run` passes through here, so it loads no gate until one is needed. */
import { join } from 'node:path';
import { loadBundle } from '../../project/load-bundle.js';
import { classicCommand } from './command.js';
import { keepJournal } from './half-made.js';
import { type Program, realYarn, restoreForScripts, runPassive } from './real-yarn.js';
import { watchRequests } from './watch-requests.js';

function passiveYarn(args: readonly string[]): Program | undefined {
  try {
    return classicCommand(args).kind === undefined ? realYarn(join(__dirname, '../..')) : undefined;
  } catch {
    // The larger bundle meets the same error, and can explain it.
    return undefined;
  }
}

export async function main(args: readonly string[]): Promise<void> {
  const bundle = join(__dirname, 'guard.cjs');
  const program = passiveYarn(args);
  if (program) process.exitCode = await runPassive(program, args, bundle);
  else await loadBundle(bundle, 'yarn-classic').main(['yarn-classic', ...args]);
}

restoreForScripts();
keepJournal();
watchRequests();
