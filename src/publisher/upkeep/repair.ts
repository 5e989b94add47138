/** Finds index entries that were signed without npm's normalisation, and makes the changes that mend them. */
import { type Dict, dict } from '../../base/data.js';
import { usage } from '../../base/errors.js';
import { archiveTarget, indexTarget } from '../../base/npm/names.js';
import { originOf } from '../../base/npm/origin.js';
import { parsePackument } from '../../base/npm/packument.js';
import { sameJson } from '../../base/sorted-json.js';
import { ContentCheck } from '../../tuf/hashes.js';
import type { TargetFile } from '../../tuf/metadata.js';
import type { ReleaseChange } from '../asked/changes.js';
import { unknownTarget } from '../asked/refusals.js';
import { storedPath } from '../ecosystems/contract.js';
import { normalized } from '../ecosystems/npm/normalize.js';
import { hasInstallScript, unpack } from '../ecosystems/npm/tarball.js';
import { damaged, type State } from '../storage/published-state.js';
import { openFile } from '../storage/storage.js';
import { listTargets } from './describe.js';

/** What decides an install. An entry is not signed again for the spelling of a link. */
const FIELDS = ['scripts', 'gypfile', 'bin', 'dependencies', 'optionalDependencies', 'bundleDependencies'];
const essentials = (entry: Dict): unknown => FIELDS.map((field) => entry[field] ?? null);

export interface Repairs {
  readonly changes: ReleaseChange[];
  /** Versions whose archives are on another host, and so were not looked at. */
  readonly elsewhere: number;
}

async function filesIn(state: State, target: string, signed: TargetFile): Promise<string[] | undefined> {
  const path = storedPath(state.ecosystem, target, signed);
  const stored = await openFile(state.parts.storage, path);
  if (!stored) return undefined;
  const check = new ContentCheck(signed);
  async function* checked(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    for await (const chunk of chunks) {
      check.update(chunk);
      yield chunk;
    }
  }
  const { files } = await unpack(checked(stored.chunks())).catch((cause: unknown) => {
    throw damaged(`${path} cannot be read as a package.`, cause);
  });
  if (check.mismatch()) throw damaged(`${path} is not what was published.`);
  return files;
}

/** Of the named packages, or of all. */
export async function repairs(state: State, names: readonly string[]): Promise<Repairs> {
  if (state.ecosystem.name !== 'npm') throw usage('Only an npm repository has such entries.', 'Nothing needs doing.');
  const all = async (): Promise<string[]> =>
    (await listTargets(state))
      .filter(({ path }) => state.ecosystem.kindOf(path) === 'index')
      .map(({ path }) => path.slice(0, path.lastIndexOf('/')));
  const changes: ReleaseChange[] = [];
  let elsewhere = 0;
  for (const name of names.length > 0 ? names : await all()) {
    const index = await state.find(indexTarget(name));
    if (!index) throw unknownTarget(name);
    const packument = parsePackument(await state.readTarget(indexTarget(name), index.file), name);
    for (const [version, entry] of Object.entries(packument.versions)) {
      // Another registry made this entry, and a mirror keeps it as it is.
      if (originOf(packument) ?? entry.dist.signatures) continue;
      const signed = (await state.find(archiveTarget(name, version)))?.file;
      const files = signed && (await filesIn(state, archiveTarget(name, version), signed));
      if (signed && !files) elsewhere++;
      if (!signed || !files) continue;
      const mended = await normalized(entry, files);
      if (sameJson(essentials(mended), essentials(entry))) continue;
      const manifest = { ...mended, readme: undefined, hasInstallScript: hasInstallScript(mended) };
      const { sha256 = '', sha512 = '' } = signed.hashes;
      const blob = { length: signed.length, sha1: String(dict(entry.dist).shasum), sha256, sha512 };
      changes.push({ type: 'release', name, version, manifest, blob, repair: true });
    }
  }
  return { changes, elsewhere };
}
