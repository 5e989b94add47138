import type { Command } from 'commander';
import { type Dict, isDict } from '../../base/data.js';
import { usage } from '../../base/errors.js';
import { splitSpec } from '../../base/npm/names.js';
import { count, print, printJson } from '../../base/terminal.js';
import { exactly, readData } from '../../base/text.js';
import { remoteState } from '../../publisher/ceremony/remote.js';
import type { AddOptions } from '../../publisher/index.js';
import { repairs } from '../../publisher/upkeep/repair.js';
import { RepositoryFolder } from '../../publisher/working-folder.js';
import { folderOptions, open, pairs, type RepoFlags, stage, verb, warn } from './verb.js';

type AddFlags = RepoFlags & Omit<AddOptions, 'custom'> & { custom?: string; attest?: Dict<string> };

function customOf(text: string | undefined): Dict | undefined {
  if (text === undefined) return undefined;
  let value: unknown;
  try {
    if (/^\s*\{/.test(text)) value = JSON.parse(text);
  } catch {
    // Reported below.
  }
  if (!/^\s*[{[]/.test(text)) value = exactly(readData(text), text);
  if (isDict(value)) return value;
  throw usage('--custom is neither a JSON object nor a file that holds one.', `Write it like '{"team":"web"}'.`);
}

function versioned(spec: string, example: string): [name: string, rest: string] {
  const [name, rest] = splitSpec(spec);
  if (rest) return [name, rest];
  throw usage(`"${spec}" lacks a version.`, `Write it like ${example}.`);
}

async function reset(flags: RepoFlags): Promise<void> {
  await (await open(flags)).reset();
  if (flags.json) printJson({ ok: true });
  else print('Nothing is staged now.');
}

async function repair(names: string[], flags: RepoFlags): Promise<void> {
  const folder = new RepositoryFolder(flags.repo, await folderOptions(flags));
  await folder.ecosystem();
  const remote =
    flags.server === undefined ? undefined : (await import('../../server/remote.js')).openRemote(flags.server);
  const { changes, elsewhere } = await (
    remote
      ? remoteState(folder.dir, remote).then((state) => repairs(state, names))
      : folder.reading((state) => repairs(state, names))
  ).finally(() => remote?.close());
  if (elsewhere > 0) warn([`${count(elsewhere, 'archive')} on another host could not be looked at.`]);
  if (changes.length > 0) return stage(flags, () => folder.stage(changes));
  if (flags.json) printJson({ ok: true, staged: [] });
  else print('No entry needs repair.');
}

export function registerTargets(repo: Command): void {
  verb(repo, 'add <file...>', 'stage packages or plain files; for Composer, zips or a folder that Satis built')
    .option('--as <path>', 'add the file as a plain target with this path')
    .option('--role <name>', 'the role that signs; for a version that is there, one more signer')
    .option('--tag <tag>', 'the dist-tag to point at it')
    .option('--custom <json|file>', 'metadata to sign with it')
    .option('--attest <type=file>', 'a document to sign with it, such as sbom=bom.json (repeatable)', pairs(String))
    .action((files: string[], flags: AddFlags) =>
      stage(flags, (publisher) =>
        publisher.add(files, { ...flags, custom: customOf(flags.custom), attestations: flags.attest }),
      ),
    );
  verb(repo, 'remove <name@version>', 'stage the revocation of a version, for good')
    .option('--file', 'the argument is the path of a plain target')
    .action((spec: string, flags: RepoFlags & { file?: boolean }) =>
      stage(flags, (publisher) =>
        flags.file
          ? publisher.removeFile(spec)
          : publisher.remove(...versioned(spec, 'left-pad@1.3.0, or add --file for a plain target')),
      ),
    );
  verb(repo, 'tag <name@version> <tag>', 'stage a dist-tag')
    .option('--remove', 'remove the tag; the version may be left out')
    .action((spec: string, tag: string, flags: RepoFlags & { remove?: boolean }) =>
      stage(flags, (publisher) => {
        const [name, version] = flags.remove ? [splitSpec(spec)[0]] : versioned(spec, 'left-pad@1.3.0');
        return publisher.tag(name, tag, version);
      }),
    );
  verb(repo, 'deprecate <name@range> <message>', 'stage a deprecation; an empty message lifts it').action(
    (spec: string, message: string, flags: RepoFlags) => {
      const [name, range = '*'] = splitSpec(spec);
      return stage(flags, (publisher) => publisher.deprecate(name, range, message));
    },
  );
  verb(repo, 'repair [name...]', "stage new index entries for versions that were signed without npm's normalisation")
    .option('--server <url>', 'look at the repository on a tufguard server')
    .action(repair);
  verb(repo, 'reset', 'drop the staged changes').action(reset);
}
