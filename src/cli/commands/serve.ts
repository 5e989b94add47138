import { type Command, Option } from 'commander';
import { inBackground } from '../../base/data.js';
import type { ConfigFlags } from '../../server/config.js';
import { repeated } from '../options.js';
import { serverPassphrase } from '../passphrase.js';

async function serve(flags: ConfigFlags): Promise<void> {
  // Loaded here, so that "tufguard --help" does not wait for them.
  const [{ loadConfig }, { startServer }] = await Promise.all([
    import('../../server/config.js'),
    import('../../server/server.js'),
  ]);
  let starting = true;
  const started = startServer(loadConfig(flags), (name) => serverPassphrase(name, () => starting));
  // From the start, since the signal would otherwise end the process.
  process.on('SIGHUP', () => inBackground(started.then((running) => running.reload(() => loadConfig(flags)))));
  const server = await started;
  starting = false;
  await new Promise<void>((resolve) => {
    // A second signal ends the process at once.
    const stop = (): void => resolve(void process.off('SIGTERM', stop).off('SIGINT', stop));
    process.on('SIGTERM', stop).on('SIGINT', stop);
  });
  await server.close();
}

export function register(program: Command): void {
  program
    .command('serve')
    .description('run a registry that signs what is published to it')
    .option('--repo <dir>', "the repository's folder; with --database, only its keys are used")
    .option('--listen <host:port>', 'the address to listen on (default: 127.0.0.1:4880)')
    .option('--config <file>', 'settings in YAML or JSON')
    .option('--url <url>', 'the URL that clients use, if it cannot be told from their requests')
    .option('--database <url>', 'keep the repository in this PostgreSQL database')
    .option('--name <name>', 'its name in the database, logs and metrics (default: "default")')
    .addOption(new Option('--read <who>', 'whether reading needs a token too').choices(['public', 'token']))
    .option('--upstream <url>', 'fetch, check and sign public packages from this registry when they are first wanted')
    .option('--minimum-age <time>', "how old upstream's versions must be; 0 turns it off (default: 3d)")
    .option('--malware <folder|zip|url>', 'OSV advisories; the versions that they list are revoked')
    .option('--own <glob>', 'names that upstream is never asked for, such as @acme; repeatable', repeated)
    .option('--metadata-url <url>', "the TUF repository that holds npm's keys (default: Sigstore's)")
    .option('--root <file>', "that repository's root")
    .action(serve);
}
