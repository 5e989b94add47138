import type { Command } from 'commander';
import { usage } from '../../base/errors.js';
import { print, printJson } from '../../base/terminal.js';
import { leafProblem } from '../../project/certificates.js';
import { readCertificates } from '../../project/certified-root.js';
import type { DelegateOptions, KeyOptions } from '../../publisher/index.js';
import { RepositoryFolder } from '../../publisher/working-folder.js';
import { positiveInteger, repeated } from '../options.js';
import { roleLines } from './reports.js';
import { folderOptions, keyTypeOption, openToRead, type RepoFlags, stage, verb, warn } from './verb.js';

type Flags<T> = RepoFlags & T & { key?: string[]; removeKey?: string[] };

const KEY = 'a key to add: its id in keys/, or a file with a public key or certificate (repeatable)';
const THRESHOLD = 'how many of its keys must sign';

function remove(name: string, flags: Flags<DelegateOptions>): Promise<void> {
  const { key: removeKeys, packages: removePackages, paths: removePaths, threshold } = flags;
  return stage(flags, async (publisher) => {
    if (!removeKeys && !removePackages && !removePaths && !threshold) return publisher.undelegate(name);
    return publisher.delegate(name, { removeKeys, removePackages, removePaths, threshold });
  });
}

async function list(flags: RepoFlags): Promise<void> {
  const roles =
    (await (await openToRead(flags)).status()).roles.find(({ name }) => name === 'targets')?.delegates ?? [];
  if (flags.json) return printJson({ ok: true, roles });
  print(...(roles.length > 0 ? roleLines(roles) : ['No role is delegated to.']));
}

async function rotate(role: string, flags: Flags<KeyOptions>): Promise<void> {
  const { key: keys, removeKey: removeKeys, replace } = flags;
  await stage(flags, (publisher) => publisher.rotate(role, { ...flags, keys, removeKeys }));
  if (keys && !removeKeys && !replace) {
    warn([`The keys that role "${role}" has stay trusted. To retire them, add --replace or --remove-key.`]);
  }
}

async function certify(files: string[], flags: RepoFlags): Promise<void> {
  const changes = files.map((file) => {
    const chain = readCertificates(file);
    const problem = chain[0] && leafProblem(chain[0], new Date());
    if (problem)
      throw usage(`The certificate in ${file} ${problem}.`, 'Ask for another; docs/keys.md says what it needs.');
    // Written anew, so that nothing else in the file, such as a private key, is published.
    return { type: 'certify', chain: chain.join('') } as const;
  });
  const folder = new RepositoryFolder(flags.repo, await folderOptions(flags));
  await stage(flags, () => folder.stage(changes));
}

export function registerRoles(repo: Command): void {
  const delegate = repo.command('delegate').description('let other keys sign some packages');
  verb(delegate, 'add <role>', 'stage a delegated role, or more keys and paths for one')
    .option('--packages <glob>', 'package names that it may sign, such as @acme (repeatable)', repeated)
    .option('--paths <pattern>', 'target paths that it may sign (repeatable)', repeated)
    .option('--key <id|file>', `${KEY}; a new role gets a new key by default`, repeated)
    .option('--threshold <n>', THRESHOLD, positiveInteger)
    .option('--from <role>', 'the role that delegates; targets by default')
    .option('--terminating', 'clients ask no later role for its paths')
    .option('--adopt', 'move what other roles sign below its paths to it')
    .option('--no-adopt', 'leave that where it is')
    .addOption(keyTypeOption())
    .action((name: string, flags: Flags<DelegateOptions>) =>
      stage(flags, (publisher) => publisher.delegate(name, { ...flags, keys: flags.key })),
    );
  verb(delegate, 'remove <role>', 'stage the removal of a role and all that it signs, or of some keys or paths')
    .option('--key <id>', 'remove only this key (repeatable)', repeated)
    .option('--packages <glob>', 'remove only these package names (repeatable)', repeated)
    .option('--paths <pattern>', 'remove only this pattern (repeatable)', repeated)
    .option('--threshold <n>', `${THRESHOLD} from then on`, positiveInteger)
    .action(remove);
  verb(delegate, 'list', 'show the delegated roles').action(list);

  verb(repo, 'rotate <role>', 'stage new keys for a role: without options, fresh ones replace all that it has')
    .option('--key <id|file>', KEY, repeated)
    .option('--replace', 'remove every key but those given with --key')
    .option('--remove-key <id>', 'a key to remove (repeatable)', repeated)
    .option('--threshold <n>', THRESHOLD, positiveInteger)
    .addOption(keyTypeOption())
    .action(rotate);
  verb(repo, 'certify <pem...>', 'stage certificates of root keys, for "protect --root-ca"; one chain a file').action(
    certify,
  );
}
