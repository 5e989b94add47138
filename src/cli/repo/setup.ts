import { readFileSync } from 'node:fs';
import { type Command, Option } from 'commander';
import { usage } from '../../base/errors.js';
import { print, printJson } from '../../base/terminal.js';
import { pinOf, readRoot } from '../../project/pins.js';
import { ECOSYSTEMS } from '../../publisher/ecosystems/by-name.js';
import { type InitOptions, Publisher, type SettingsOptions } from '../../publisher/index.js';
import { seconds, UNITS } from '../duration.js';
import { positiveInteger } from '../options.js';
import { passphrase } from '../passphrase.js';
import { keyTypeOption, openToRead, pairs, type RepoFlags, verb } from './verb.js';

function duration(total: number): string {
  const [unit = 's', size = 1] = Object.entries(UNITS).find(([, size]) => total % size === 0) ?? [];
  return `${total / size}${unit}`;
}

function withSettings(command: Command): Command {
  return command
    .option('--url <url>', 'where public/ will be hosted')
    .option(
      '--expiry <role=duration>',
      'how long a role is signed for, such as timestamp=6h (repeatable)',
      pairs(seconds),
    )
    .addOption(new Option('--bins <kind>', 'the kind of hashed bins').choices(['succinct', 'prefix']))
    .option('--bin-size <targets>', 'double the bins when they hold more than this on average', positiveInteger)
    .option('--time-versions', 'number versions by the clock')
    .option('--no-time-versions', 'number versions by counting')
    .option('--grace <duration>', 'how long replaced snapshots and indexes stay hosted', seconds);
}

async function init(
  flags: RepoFlags & Omit<InitOptions, 'passphrase'> & { threshold?: InitOptions['thresholds'] },
): Promise<void> {
  if (flags.database !== undefined) {
    throw usage('A repository starts in its folder.', 'Leave out --database, then run "tufguard database import".');
  }
  const publisher = await Publisher.init(flags.repo, { ...flags, thresholds: flags.threshold, passphrase });
  const { root = '', roles } = await publisher.status();
  const pin = `sha256:${pinOf(readRoot(readFileSync(root), root)).hashes.sha256}`;
  if (flags.json) return printJson({ ok: true, root, pin, roles });
  const isComposer = flags.ecosystem === 'composer';
  print(
    `Created a repository in ${flags.repo}. Host its public/ folder, and keep keys/ private.`,
    `Its first root is ${root}. Protect a project with:`,
    `  tufguard protect ${flags.url ?? '<url>'} --pin ${pin} ${isComposer ? '--manager composer' : '--scope <@scope>'}`,
    ...(isComposer ? [] : ['Leave out --scope only if the repository is to serve every package of that project.']),
    'Move the root key in keys/ to a safe place: publishing does not need it.',
  );
}

async function configure(flags: RepoFlags & SettingsOptions): Promise<void> {
  const settings = await (await openToRead(flags)).configure(flags);
  if (flags.json) return printJson({ ok: true, settings });
  const expiry = Object.entries(settings.expiry).map(([role, total]) => `${role}=${duration(total)}`);
  print(
    `url            ${settings.url ?? 'none'}`,
    `expiry         ${expiry.join(' ')}`,
    `bins           ${settings.bins}`,
    `bin-size       ${settings.binSize}`,
    `time-versions  ${settings.timeVersions ? 'yes' : 'no'}`,
    `grace          ${duration(settings.grace)}`,
  );
}

export function registerSetup(repo: Command): void {
  withSettings(verb(repo, 'init', 'create a repository, and a key for each role that has none'))
    .addOption(new Option('--ecosystem <name>', 'the kind of registry').choices(ECOSYSTEMS.map(({ name }) => name)))
    .option('--threshold <role=n>', 'how many keys must sign a role (repeatable)', pairs(positiveInteger))
    .addOption(keyTypeOption())
    .action(init);
  withSettings(verb(repo, 'configure', 'show or change the settings')).action(configure);
}
