import { readdirSync, readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { TufguardError } from '../base/errors.js';
import { WRAPPED } from '../managers/wrap.js';

interface CommandModule {
  register(program: Command): void;
}

/** Each file in commands/ adds the command that it is named after. Only the one that is asked for is loaded. */
const COMMANDS = readdirSync(new URL('commands/', import.meta.url)).flatMap(
  (file) => /^(\w+)\.js$/.exec(file)?.[1] ?? [],
);

export async function runProgram(argv: readonly string[]): Promise<void> {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')) as {
    version: string;
  };
  const program = new Command('tufguard')
    .description('Verifies packages against TUF metadata before a package manager uses them.')
    .version(version)
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({ outputError: () => undefined })
    .addHelpText('after', `\nRun a manager under protection:\n  tufguard ${WRAPPED.join('|')} <arguments>`);
  const asked = COMMANDS.filter((name) => name === argv[0]);
  for (const name of asked.length > 0 ? asked : COMMANDS) {
    ((await import(`./commands/${name}.js`)) as CommandModule).register(program);
  }
  try {
    await program.parseAsync(argv, { from: 'user' });
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0) return;
    if (error.code === 'commander.help') return void (process.exitCode = 2);
    const [message = '', ...details] = error.message.replace(/^error: /, '').split('\n');
    throw new TufguardError('USAGE', message, {
      details,
      hint: `See "tufguard ${asked.length > 0 ? `${argv[0]} ` : ''}--help".`,
    });
  }
}
