import { type Command, InvalidArgumentError, Option } from 'commander';
import { MANAGERS } from '../../tasks/managers.js';
import { protectWithSignatures, type SignatureOptions } from '../../tasks/protect-signatures.js';
import { protect, updateProtection } from '../../tasks/protect.js';
import { printChanges } from '../changes.js';
import { jsonOption, managerOption, positiveInteger, repeated } from '../options.js';
import { SIGNATURES_PROMISE } from '../promise.js';

type Flags = SignatureOptions & { npmSignatures?: boolean; update?: boolean; json?: boolean };

function scope(value: string, previous?: string[]): string[] {
  if (/^@?[\w~-][\w.~-]*$/.test(value)) return repeated(value.replace(/^@?/, '@'), previous);
  throw new InvalidArgumentError('A scope looks like @acme.');
}

async function run(url: string | undefined, flags: Flags): Promise<void> {
  if (flags.update) return printChanges(await updateProtection(process.cwd(), url, flags), flags.json);
  const isSignedRegistry = url !== undefined && !flags.npmSignatures && flags.signaturesUrl === undefined;
  const result = await (isSignedRegistry
    ? protect(process.cwd(), url, flags)
    : protectWithSignatures(process.cwd(), url, flags));
  const from = `root ${result.root.version} (sha256:${result.root.hashes.sha256})`;
  const head = isSignedRegistry
    ? [`Protected ${result.registry} for ${result.manager}, from ${from}.`]
    : [
        `Protected ${result.registry} for ${result.manager} with npm's signatures. npm's keys come through TUF, from ${from}.`,
        ...SIGNATURES_PROMISE,
      ];
  if (flags.tofu) head.push("This root was trusted on first use. Compare its pin with the registry's owner.");
  printChanges(result, flags.json, head, [`Then install with: ${MANAGERS[result.manager].installCommand}`]);
}

export function register(program: Command): void {
  program
    .command('protect')
    .description("commit a registry's root to this project, and hook the package manager")
    .argument('[registry-url]', "a signed registry; without one, npm's signatures protect the default registry")
    .option('--npm-signatures', "trust npm's signature of each version, with its keys from Sigstore's TUF repository")
    .option('--signatures-url <url>', "the registry to ask for npm's signatures, if a mirror strips them")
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
        'npmSignatures',
        'signaturesUrl',
      ]),
    )
    .option('--scope <@scope>', 'cover this scope only, not the default registry; repeatable', scope)
    .option('--metadata-url <url>', 'where the TUF metadata is, if not below the registry or at Sigstore')
    .option('--strict', 'make npm refuse an unwrapped install before any download')
    .addOption(managerOption())
    .addOption(jsonOption())
    .action(run);
}
