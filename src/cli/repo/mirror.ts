import type { Command } from 'commander';
import { usage } from '../../base/errors.js';
import { count, print, printError, printJson } from '../../base/terminal.js';
import type { MirrorOptions, MirrorReport } from '../../publisher/index.js';
import { throughServer } from '../../publisher/mirror/destination.js';
import { RepositoryFolder } from '../../publisher/working-folder.js';
import { positiveInteger, repeated } from '../options.js';
import { passphrase } from '../passphrase.js';
import { folderOptions, type RepoFlags, verb, warn } from './verb.js';

const WIDTH = 30;

/** One line on a terminal, and nothing on a pipe. It steps aside while a passphrase is asked for. */
class ProgressBar {
  #hidden = 0;

  show(phase: string, done: number, total: number): void {
    const bar = '#'.repeat(Math.floor((WIDTH * done) / total)).padEnd(WIDTH, '.');
    if (this.#hidden === 0) this.#draw(`${phase.padEnd(9)} [${bar}] ${done}/${total}`);
  }

  clear(): void {
    this.#draw('');
  }

  async hiddenDuring<T>(task: () => T | Promise<T>): Promise<T> {
    if (this.#hidden++ === 0) this.clear();
    try {
      return await task();
    } finally {
      this.#hidden--;
    }
  }

  #draw(line: string): void {
    if (process.stderr.isTTY && process.env.TERM !== 'dumb') process.stderr.write(`\r${line}\x1b[K`);
  }
}

async function run(packages: string[], flags: RepoFlags & MirrorOptions & { lockfile?: string[] }): Promise<void> {
  if (packages.length === 0 && !flags.lockfile && !flags.refresh)
    throw usage('Nothing was chosen.', 'Name packages, or give --lockfile or --refresh.');
  // Loaded here, since the other verbs have no use for every manager's parser.
  const { lockedPackages } = await import('../../tasks/locked-packages.js');
  const bar = new ProgressBar();
  const folder = new RepositoryFolder(flags.repo, {
    ...(await folderOptions(flags)),
    passphrase: (role, use) => bar.hiddenDuring(() => passphrase(role, use)),
  });
  const remote =
    flags.server === undefined ? undefined : (await import('../../server/remote.js')).openRemote(flags.server);
  const mirrored = async (): Promise<MirrorReport> => {
    const destination = remote ? throughServer(folder, remote) : folder.repository;
    const options = { ...flags, packages, onProgress: bar.show.bind(bar) };
    if ((await destination.state()).ecosystem.name === 'composer')
      return (await import('../../publisher/mirror/composer-mirror.js')).mirrorComposer(destination, options);
    const locked = flags.lockfile?.flatMap(lockedPackages);
    return (await import('../../publisher/mirror/mirror.js')).mirror(destination, { ...options, locked });
  };
  const report = await mirrored().finally(() => {
    bar.clear();
    return remote?.close();
  });
  if (!report.ok) process.exitCode = 1;
  if (flags.json) return printJson(report);
  warn(report.warnings);
  for (const problem of report.problems) printError(problem);
  const refused = report.ok ? '' : `, ${report.problems.length} refused`;
  print(`Signed and published ${count(report.added.length, 'version')}; ${report.present} there already${refused}.`);
}

export function registerMirror(repo: Command): void {
  verb(repo, 'mirror [name@range...]', 'sign and publish packages from another registry')
    .option('--lockfile <file>', 'every registry package in a lockfile (repeatable)', repeated)
    .option('--refresh', 'newer versions of what is mirrored')
    .option('--from <url>', "the registry; by default the ones in npm's or Composer's configuration")
    .option('--metadata-only', 'do not copy the archives: that registry keeps serving them')
    .option('--all-versions', 'every version that matches a range, not only the newest')
    .option('--no-dependencies', 'only the named packages')
    .option('--server <url>', 'sign here, and have a tufguard server publish it')
    .option('--role <name>', 'the role that signs')
    .option('--concurrency <n>', 'requests at once', positiveInteger)
    .action(run);
}
