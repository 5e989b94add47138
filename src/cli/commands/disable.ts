import type { Command } from 'commander';
import { print, printJson } from '../../base/terminal.js';
import { removeShims, shimDir } from '../../tasks/shims.js';
import { jsonOption } from '../options.js';

function run(flags: { dir?: string; json?: boolean }): void {
  const dir = shimDir(flags.dir);
  const removed = removeShims(dir);
  if (flags.json) printJson({ ok: true, dir, removed });
  else print(removed ? `Removed the shims. You can take ${dir} off your PATH.` : `There are no shims in ${dir}.`);
}

export function register(program: Command): void {
  program
    .command('disable')
    .description('remove the PATH shims')
    .option('--dir <dir>', 'where they are')
    .addOption(jsonOption())
    .action(run);
}
