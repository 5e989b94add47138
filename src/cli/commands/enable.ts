import type { Command } from 'commander';
import { distFile } from '../../base/dist.js';
import { TufguardError } from '../../base/errors.js';
import { print, printJson } from '../../base/terminal.js';
import { shellQuote } from '../../install/script-shims.js';
import { shimDir, writeShims } from '../../tasks/shims.js';
import { jsonOption } from '../options.js';

function run(flags: { dir?: string; json?: boolean }): void {
  const dir = shimDir(flags.dir);
  if (writeShims(dir, distFile('cli/main.js')).length > 0) {
    throw new TufguardError('USAGE', `${dir} holds other files.`, { hint: 'The shims need a folder of their own.' });
  }
  const line =
    process.platform === 'win32'
      ? `$env:Path = '${dir.replaceAll("'", "''")};' + $env:Path`
      : `export PATH=${shellQuote(dir)}:"$PATH"`;
  if (flags.json) return printJson({ ok: true, dir, line });
  print(
    `Wrote shims for npm, npx, bun and deno to ${dir}.`,
    "Add this at the end of your shell's profile, after any version manager:",
    '',
    line,
  );
}

export function register(program: Command): void {
  program
    .command('enable')
    .description('install PATH shims, so that plain npm, bun and deno are verified in protected projects')
    .option('--dir <dir>', 'where to put them')
    .addOption(jsonOption())
    .action(run);
}
