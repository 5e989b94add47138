import { type Command, InvalidArgumentError, Option } from 'commander';
import { TufguardError } from '../../base/errors.js';
import { MANAGERS } from '../../tasks/managers.js';
import { protect, type ProtectOptions, updateProtection } from '../../tasks/protect.js';
import { printChanges } from '../changes.js';
import { jsonOption, managerOption, positiveInteger, repeated } from '../options.js';

type Flags = ProtectOptions & { update?: boolean; json?: boolean };

function scope(value: string, previous?: string[]): string[] {
  if (/^@?[\w~-][\w.~-]*$/.test(value)) return repeated(value.replace(/^@?/, '@'), previous);
  throw new InvalidArgumentError('A scope looks like @acme.');
}

async function run(url: string | undefined, flags: Flags): Promise<void> {
  if (flags.update) return printChanges(await updateProtection(process.cwd(), url, flags), flags.json);
  if (url === undefined) {
    throw new TufguardError('USAGE', 'protect needs a registry URL, or --update.', {
      hint: 'See "tufguard protect --help".',
    });
  }
  const result = await protect(process.cwd(), url, flags);
  const head = [
    `Protected ${result.registry} for ${result.manager}, from root ${result.root.version} (sha256:${result.root.hashes.sha256}).`,
  ];
  if (flags.tofu) head.push("This root was trusted on first use. Compare its pin with the registry's owner.");
  printChanges(result, flags.json, head, [`Then install with: ${MANAGERS[result.manager].installCommand}`]);
}

export function register(program: Command): void {
  program
    .command('protect')
    .description("commit a registry's root to this project, and hook the package manager")
    .argument('[registry-url]')
    .option('--root <file>', 'the root to trust; needs no network')
    .option('--pin <sha256:hex>', 'download the root and hold it against this digest')
    .option('--root-key <keyid>', 'download the root and require a signature by this key; repeatable', repeated)
    .option('--root-ca <pem>', 'download the newest root, and require that this CA certifies its keys for the host')
    .option('--root-version <n>', 'the version to download (default: 1)', positiveInteger)
    .addOption(
      new Option('--tofu', 'trust the root that the registry serves now').conflicts([
        'root',
        'pin',
        'rootKey',
        'rootCa',
      ]),
    )
    .addOption(
      new Option('--update', 'move roots, pins and the hook forward').conflicts([
        'root',
        'pin',
        'rootKey',
        'rootCa',
        'tofu',
        'scope',
        'metadataUrl',
      ]),
    )
    .option('--scope <@scope>', 'cover this scope only, not the default registry; repeatable', scope)
    .option('--metadata-url <url>', 'where the TUF metadata is, if not below the registry')
    .option('--strict', 'make npm refuse an unwrapped install before any download')
    .addOption(managerOption())
    .addOption(jsonOption())
    .action(run);
}
