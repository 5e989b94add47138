import { TufguardError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { inParallel } from '../../base/parallel.js';
import { attestationsOf } from '../../guard/requirements.js';
import { ContentCheck } from '../../tuf/hashes.js';
import type { TargetFile } from '../../tuf/metadata.js';
import { bytesOf, type Chunks, chunksOf, type Content, digestOfChunks } from '../asked/content.js';
import { sameBytes, tombstonePath, versionExists } from '../asked/refusals.js';
import { attestationPath, storedPath } from '../ecosystems/contract.js';
import type { State } from '../storage/published-state.js';
import { openFile, PUBLIC } from '../storage/storage.js';
import { storedJson } from '../storage/stored-json.js';
import type { TargetDifference } from './role-rules.js';

export interface Contents {
  /** The bytes of new targets and attestations, by sha256. Each is held against what was signed before it is stored. */
  readonly contents: ReadonlyMap<string, Content>;
  /** Archives may be signed without their bytes, because another host serves them. */
  readonly archivesElsewhere?: boolean;
}

/** A file that no new client asks for, with the target that it was stored for. */
export interface Superseded {
  readonly path: string;
  readonly target?: string;
}

export interface TargetFiles {
  /** What new metadata refers to. */
  readonly early: Map<string, Content>;
  /** Files that are replaced under one name, and so disagree with the old metadata. They wait for the last moment. */
  readonly inPlace: Map<string, Content>;
  /** Unsigned copies, deletions and private records. */
  readonly late: Map<string, Content | undefined>;
  readonly superseded: Superseded[];
}

export async function isSigned(chunks: Chunks, file: TargetFile): Promise<boolean> {
  const check = new ContentCheck(file);
  for await (const chunk of chunks) check.update(chunk);
  return check.mismatch() === undefined;
}

/** What has to be stored and deleted so that the files are what the new metadata says. */
export async function targetFiles(
  state: State,
  differences: readonly TargetDifference[],
  { contents, archivesElsewhere = false }: Contents,
  now: Date,
): Promise<TargetFiles> {
  const { ecosystem, settings, parts } = state;
  const files: TargetFiles = { early: new Map(), inPlace: new Map(), late: new Map(), superseded: [] };

  const store = async (
    what: string,
    path: string,
    file: TargetFile,
    { optional = false, isNewArchive = false } = {},
  ): Promise<boolean> => {
    const offered = contents.get(file.hashes.sha256 ?? '');
    const present = offered && !isNewArchive ? undefined : await openFile(parts.storage, path);
    // No role lists it, but it may be there from a removed role, or in other letter case on macOS or Windows.
    if (isNewArchive && present && !(await isSigned(present.chunks(), file))) {
      const hashes = { sha256: await digestOfChunks(present.chunks()) };
      throw versionExists(what, { length: present.length, hashes }, file);
    }
    const chunks = offered ? chunksOf(offered) : present?.chunks();
    if (chunks && (await isSigned(chunks, file))) {
      if (offered) files.early.set(path, offered);
      return true;
    }
    if (optional && !offered) return false;
    const [code, problem] = offered ? ['CONTENT_MISMATCH', 'are not those signed'] : ['CONTENT_MISSING', 'are missing'];
    throw new TufguardError(code, `The bytes of ${what} ${problem}.`, { hint: 'Stage it again, and publish again.' });
  };

  await inParallel(differences, 8, async ({ path, before, after, added, dropped }) => {
    const kind = ecosystem.kindOf(path);
    for (const { file } of added) {
      for (const [type, signed] of attestationsOf({ ...file, path, role: '', chain: [] })) {
        const sha256 = signed.hashes.sha256 ?? '';
        if (!/^[0-9a-f]{64}$/.test(sha256) || signed.length > LIMITS.attestationBytes) {
          throw new TufguardError('METADATA_INVALID', `${path} lists a bad attestation.`, { hint: 'Attach it again.' });
        }
        await store(`the "${type}" attestation of ${path}`, attestationPath(ecosystem, sha256), signed);
      }
    }
    if (before && after && sameBytes(before.file, after.file)) return;
    const stored = after && storedPath(ecosystem, path, after.file);
    const optional = added.length === 0 || (kind === 'archive' && archivesElsewhere);
    const isNewArchive = kind === 'archive' && !before;
    const isStored = after && stored && (await store(path, stored, after.file, { optional, isNewArchive }));
    const content = isStored ? files.early.get(stored) : undefined;
    if (kind === 'index' && ecosystem.plainIndex) {
      const index = isStored && (await (content ? bytesOf(content) : parts.storage.read(stored)));
      files.late.set(PUBLIC + path, index ? ecosystem.plainIndex(index, settings.url) : undefined);
    }
    const old = before && storedPath(ecosystem, path, before.file);
    if (old === undefined) return;
    if (old === stored) {
      if (content && files.early.delete(old)) files.inPlace.set(old, content);
      return;
    }
    if (kind !== 'archive') {
      files.superseded.push({ path: old, target: path });
    } else if (dropped) {
      // Not when its role was removed: the owner may want to sign the same release under another.
      files.late.set(old, undefined);
      files.late.set(tombstonePath(path), storedJson({ target: path, revoked: now, hashes: before?.file.hashes }));
    }
  });
  return files;
}
