import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { own } from '../base/data.js';
import { distFile } from '../base/dist.js';
import { asTufguardError, TufguardError } from '../base/errors.js';
import { printError, printJson } from '../base/terminal.js';
import { WRAPPED } from '../tasks/wrapped.js';

interface CommandModule {
  register(program: Command): void;
}

/** Only the command that is asked for is loaded. */
const COMMANDS: Record<string, () => Promise<CommandModule>> = {
  protect: () => import('./commands/protect.js'),
  unprotect: () => import('./commands/unprotect.js'),
  check: () => import('./commands/check.js'),
  status: () => import('./commands/status.js'),
  inspect: () => import('./commands/inspect.js'),
  verify: () => import('./commands/verify.js'),
  enable: () => import('./commands/enable.js'),
  disable: () => import('./commands/disable.js'),
  client: () => import('./commands/client.js'),
  repo: () => import('./commands/repo.js'),
  key: () => import('./commands/key.js'),
  serve: () => import('./commands/serve.js'),
  upstream: () => import('./commands/upstream.js'),
  token: () => import('./commands/token.js'),
  history: () => import('./commands/history.js'),
  database: () => import('./commands/database.js'),
};

async function runProgram(argv: readonly string[]): Promise<void> {
  const { version } = JSON.parse(readFileSync(distFile('../package.json'), 'utf8')) as {
    version: string;
  };
  const program = new Command('tufguard')
    .description('Verifies packages against TUF metadata before a package manager uses them.')
    .version(version)
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({ outputError: () => undefined })
    .addHelpText('after', `\nRun a manager under protection:\n  tufguard ${WRAPPED.join('|')} <arguments>`);
  const asked = own(COMMANDS, argv[0] ?? '');
  for (const load of asked ? [asked] : Object.values(COMMANDS)) (await load()).register(program);
  try {
    await program.parseAsync(argv, { from: 'user' });
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0) return;
    if (error.code === 'commander.help') return void (process.exitCode = 2);
    const [message = '', ...details] = error.message.replace(/^error: /, '').split('\n');
    throw new TufguardError('USAGE', message, {
      details,
      hint: `See "tufguard ${asked ? `${argv[0]} ` : ''}--help".`,
    });
  }
}

export async function main(argv: readonly string[]): Promise<void> {
  try {
    await runProgram(argv);
  } catch (cause) {
    const error = asTufguardError(cause);
    if (argv.includes('--json')) printJson({ ok: false, error });
    printError(error);
    process.exitCode = error.exitCode;
  }
}
