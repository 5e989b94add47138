import { randomUUID } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { optionalString, own } from '../../base/data.js';
import { asTufguardError, TufguardError, usage } from '../../base/errors.js';
import { ANY_REGISTRY, archiveTarget, indexTarget } from '../../base/npm/names.js';
import { parsePackument } from '../../base/npm/packument.js';
import { inParallel } from '../../base/parallel.js';
import type { Change, ReleaseChange } from '../asked/changes.js';
import { indexEntry } from '../ecosystems/npm/tarball.js';
import type { State } from '../storage/published-state.js';
import type { Destination } from './destination.js';
import { Holdings } from './holdings.js';
import { pinnedBy } from './installed-with.js';
import { openUpstream } from './registries.js';
import { type Selected, Selection, type SelectOptions } from './selection.js';
import { contradiction, type Upstream } from './upstream.js';

/** A run that is stopped loses no more work than this. */
const BATCH = { versions: 200, bytes: 256 * 1024 * 1024 };

export interface MirrorOptions extends SelectOptions {
  /** The registry to mirror. By default each package comes from where npm's configuration routes it. */
  readonly from?: string;
  /** Sign the archives, and leave serving them to the registry that has them. */
  readonly metadataOnly?: boolean;
  readonly role?: string;
  /** The URL of the server that publishes the mirror, if one does. */
  readonly server?: string;
  /** Requests at once; 16 by default. */
  readonly concurrency?: number;
  /** Where to look for a project's .npmrc; the working directory by default. */
  readonly cwd?: string;
  readonly onProgress?: (phase: 'resolving' | 'signing', done: number, total: number) => void;
}

export interface MirrorReport {
  /** False if any version was refused. The others are published all the same. */
  readonly ok: boolean;
  /** As name@version. */
  readonly added: string[];
  /** How many were signed already. */
  readonly present: number;
  readonly problems: TufguardError[];
  readonly warnings: string[];
}

/** Undefined if the version is new to the role. Else holds it against upstream, and passes on a deprecation and tags. */
async function followUp(
  state: State,
  selected: Selected,
  { role, refresh }: MirrorOptions,
): Promise<Change[] | undefined> {
  const { name, version, manifest } = selected;
  const path = archiveTarget(name, version);
  const [archive, index] = [await state.find(path), await state.find(indexTarget(name))];
  if (!archive || !index) return undefined;
  const listed = parsePackument(await state.readTarget(indexTarget(name), index.file), name);
  const signed = own(listed.versions, version);
  const wrong = contradiction(selected, { ...archive.file.hashes, sha1: optionalString(signed?.dist.shasum) });
  if (wrong) {
    throw new TufguardError(
      'VERSION_EXISTS',
      `This version is signed already, and ${wrong.by} now states other bytes.`,
      {
        details: [`signed ${wrong.actual}`, `stated ${wrong.sri}`],
        hint: 'What is signed stays. Find out who changed the version.',
      },
    );
  }
  const signer = role === undefined ? archive.role : state.role(role);
  if (!signed || !signer || !(await state.held(signer, path))) return undefined;
  const message = optionalString(manifest.deprecated);
  const moved = refresh ? (selected.tags ?? []).filter((tag) => own(listed['dist-tags'], tag) !== version) : [];
  return [
    ...(message && !signed.deprecated ? [{ type: 'deprecate', name, range: version, message } as const] : []),
    ...moved.map((tag) => ({ type: 'tag', name, tag, version }) as const),
  ];
}

async function releaseOf(
  upstream: Upstream,
  selected: Selected,
  file: string,
  options: MirrorOptions,
): Promise<ReleaseChange> {
  const { name, version, manifest, time, tags } = selected;
  const { metadataOnly, role } = options;
  const blob = await upstream.download(selected, file);
  const url = metadataOnly ? upstream.portableUrl(selected) : ANY_REGISTRY + archiveTarget(name, version);
  const entry = indexEntry(manifest, blob, url, manifest.dist);
  return {
    type: 'release',
    name,
    version,
    time,
    tags,
    role,
    mirrored: true,
    manifest: entry,
    blob: metadataOnly ? { ...blob, content: undefined } : blob,
  };
}

export async function mirror(repository: Destination, options: MirrorOptions): Promise<MirrorReport> {
  const { concurrency = 16, onProgress } = options;
  const state = await repository.state();
  if (state.ecosystem.name !== 'npm') throw usage('Only npm registries can be mirrored.', 'Use "tufguard repo add".');
  const scratch = await mkdtemp(join(tmpdir(), 'tufguard-mirror-'));
  let opened: Upstream | undefined;
  try {
    const upstream = (opened = await openUpstream(state, options, scratch));
    const selection = new Selection(options, {
      upstream,
      concurrency,
      holdings: new Holdings(state),
      shrinkwrapOf: async (selected) => pinnedBy(await upstream.download(selected, join(scratch, randomUUID()))),
      progress: (done, total) => onProgress?.('resolving', done, total),
    });
    const versions = await selection.run();
    const { problems, warnings, published } = selection;
    const added: string[] = [];
    let [done, present, bytes] = [0, published.size, 0];
    const waiting: { id: string; change: Change; file: string }[] = [];

    const flush = async (): Promise<void> => {
      const batch = waiting.splice(0);
      bytes = 0;
      const result = await repository.commit(batch.map(({ change }) => change));
      const errors = result.outcomes.flatMap((outcome) => (outcome.ok ? [] : outcome.error));
      // Downloading the rest would be for nothing.
      if (errors[0] && errors.length === batch.length && errors.every(({ code }) => code === 'KEY_MISSING'))
        throw errors[0];
      warnings.push(...result.warnings);
      for (const [i, { id, change, file }] of batch.entries()) {
        const outcome = result.outcomes[i];
        if (outcome?.ok === false) problems.push(outcome.error.about(id));
        else if (change.type === 'release') added.push(id);
        await rm(file, { force: true });
      }
    };
    await inParallel(versions.entries(), concurrency, async ([i, selected]) => {
      const [id, file] = [`${selected.name}@${selected.version}`, join(scratch, `${i}.tgz`)];
      try {
        const known = await followUp(state, selected, options);
        if (known) present++;
        for (const change of known ?? [await releaseOf(upstream, selected, file, options)]) {
          waiting.push({ id, change, file });
          if (change.type === 'release') bytes += change.blob.length;
        }
      } catch (error) {
        problems.push(asTufguardError(error).about(id));
      }
      onProgress?.('signing', ++done, versions.length);
      if (waiting.length >= BATCH.versions || bytes >= BATCH.bytes) await flush();
    });
    await flush();
    return { ok: problems.length === 0, added: added.sort(), present, problems, warnings: [...new Set(warnings)] };
  } finally {
    await opened?.close();
    await rm(scratch, { recursive: true, force: true });
  }
}
