/**
 * Signs packages of other Composer repositories. An entry stays as upstream wrote it, URLs included, so that lockfiles
 * need no change; `dist.copy` tells the guard where the signed bytes are, since a forge may build an archive anew.
 */
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { hasArchive, type IndexFile, parseIndex, typeOf } from '../../base/composer/index-file.js';
import { archiveTarget, isDevVersion, releaseVersion } from '../../base/composer/names.js';
import { compareVersions } from '../../base/composer/versions.js';
import { type Dict, dict, memo, optionalString } from '../../base/data.js';
import { asTufguardError, TufguardError, usage } from '../../base/errors.js';
import { inParallel } from '../../base/parallel.js';
import { readData } from '../../base/text.js';
import { difference, EFFECTS, LINKS } from '../../guard/composer/fields.js';
import { composerFiles } from '../../guard/composer/settings.js';
import { type LockEntry, parseLock } from '../../lockfiles/composer.js';
import type { FileChange } from '../asked/changes.js';
import { blobOf } from '../asked/content.js';
import { tombstonePath } from '../asked/refusals.js';
import { archiveUrl, indexPath, MIRRORED_FROM, rootIndex } from '../ecosystems/composer/ecosystem.js';
import { listTargets } from '../upkeep/describe.js';
import { type Chosen, commitOf, ComposerSelection, type Held } from './composer-selection.js';
import { ComposerUpstream } from './composer-upstream.js';
import type { Destination } from './destination.js';
import type { MirrorOptions, MirrorReport } from './mirror.js';

export interface ComposerMirrorOptions extends MirrorOptions {
  /** For a Composer repository, in place of `locked`: composer.lock files. */
  readonly lockfile?: readonly string[];
  /** Also take newer releases of all that is mirrored. */
  readonly refresh?: boolean;
}

/** A run that is stopped loses no more work than this many versions. */
const BATCH = 100;

const idOf = ({ name, version }: Chosen): string => `${name}@${releaseVersion(version)}`;

function lockedIn(file: string): readonly LockEntry[] {
  const data = readData(file, JSON.parse, 'LOCKFILE_INVALID');
  if (data === undefined) throw usage(`${file} does not exist.`, 'Check --lockfile.');
  return parseLock(data, basename(file)).entries;
}

/** A version that is ready to be listed, with its archive if that is new. */
interface Prepared {
  readonly chosen: Chosen;
  readonly entry: Dict;
  readonly isNew: boolean;
  readonly archive?: FileChange;
}

class ComposerMirror {
  readonly report = { added: [] as string[], present: 0, problems: [] as TufguardError[], warnings: [] as string[] };
  readonly #repository: Destination;
  readonly #options: MirrorOptions;
  readonly #url: string;
  readonly #held = new Map<string, Promise<Held | undefined>>();

  constructor(repository: Destination, options: MirrorOptions, url: string) {
    this.#repository = repository;
    this.#options = options;
    this.#url = url;
  }

  async read(path: string): Promise<Buffer | undefined> {
    const state = await this.#repository.state();
    const found = await state.find(path);
    return found && state.readTarget(path, found.file);
  }

  async index(path: string): Promise<IndexFile | undefined> {
    const bytes = await this.read(path);
    return bytes && parseIndex(bytes, path);
  }

  /** As it was before this run. */
  held(name: string): Promise<Held | undefined> {
    return memo(this.#held, name, async () => {
      const both = [await this.index(indexPath(name, false)), await this.index(indexPath(name, true))];
      const files = both.filter((file) => file !== undefined);
      const origins = files.map(({ data }) => optionalString(data[MIRRORED_FROM]));
      const versions = files.flatMap(({ packages }) => packages.get(name) ?? []);
      const origin = origins.includes(undefined) ? undefined : origins[0];
      return files[0] && { origin, versions: new Map(versions.map(({ version, manifest }) => [version, manifest])) };
    });
  }

  async prepare(upstream: ComposerUpstream, chosen: Chosen, file: string): Promise<Prepared> {
    const { name, version, locked, isEarlier } = chosen;
    const { role, metadataOnly } = this.#options;
    const path = archiveTarget(name, version);
    const signed = (await this.held(name))?.versions.get(version);
    let entry = await asComposerLoadsIt(chosen);
    if (signed && commitOf(signed) === commitOf(entry)) {
      // Whatever else upstream may say of it now would change what lockfiles are held to.
      return { chosen, entry: { ...signed, abandoned: entry.abandoned }, isNew: false };
    }
    if (signed && !isDevVersion(version)) {
      throw new TufguardError(
        'VERSION_EXISTS',
        'This version is signed already, and upstream now lists another commit.',
        {
          details: [`signed ${commitOf(signed)}`, `listed ${commitOf(entry)}`],
          hint: 'What is signed stays. Find out who moved the version.',
        },
      );
    }
    if (!hasArchive(entry)) {
      if (typeOf(entry) !== 'metapackage')
        this.report.warnings.push(`${idOf(chosen)} has no archive, and stays unverified.`);
      return { chosen, entry, isNew: true };
    }

    const { blob, packed } = await upstream.download({ ...chosen, manifest: entry }, file, [
      dict(locked?.manifest.dist).shasum,
    ]);
    if (isEarlier && packed && locked && difference(EFFECTS, entry, locked.manifest)) {
      // Upstream describes the branch as it is now. The commit's own composer.json says what it was.
      entry = {
        ...entry,
        ...Object.fromEntries(Object.keys({ ...EFFECTS, ...LINKS }).map((key) => [key, packed[key]])),
      };
    }
    const change = locked && difference(EFFECTS, entry, locked.manifest);
    if (change) {
      const next = `an install refuses that until you run "composer update ${name}"`;
      this.report.warnings.push(`The lockfile gives ${locked.id} another "${change.field}" than upstream; ${next}.`);
    }
    const copy = metadataOnly ? undefined : archiveUrl(this.#url, path, blob.sha256);
    const archive: FileChange = {
      type: 'file',
      path,
      role,
      blob: metadataOnly ? { ...blob, content: undefined } : blob,
    };
    return { chosen, entry: { ...entry, dist: { ...dict(entry.dist), copy } }, isNew: true, archive };
  }

  /** Archives first, so that no index lists a version that was then refused. */
  async publish(batch: readonly Prepared[]): Promise<void> {
    const refused = await this.#commit(batch.flatMap(({ archive }) => archive ?? []));
    const byIndex = new Map<string, Prepared[]>();
    for (const prepared of batch) {
      const error = refused.get(prepared.archive?.path ?? '');
      const { name, version } = prepared.chosen;
      if (error) this.report.problems.push(error.about(idOf(prepared.chosen)));
      else memo(byIndex, indexPath(name, isDevVersion(version)), () => []).push(prepared);
    }
    const changes: FileChange[] = [];
    for (const [path, versions] of byIndex)
      changes.push(...(await this.#change(path, await this.#listing(path, versions))));
    const root = await rootIndex({ read: (path) => this.read(path) }, this.#url, await advisoriesOf(batch));
    for (const [path, bytes] of Object.entries(root)) changes.push({ type: 'file', path, blob: await blobOf(bytes) });

    const unlisted = await this.#commit(changes);
    for (const [path, error] of unlisted) if (!byIndex.has(path)) this.report.problems.push(error.about(path));
    for (const [path, versions] of byIndex) {
      for (const { chosen, isNew } of versions) {
        const error = unlisted.get(path);
        if (error) this.report.problems.push(error.about(idOf(chosen)));
        else if (isNew) this.report.added.push(idOf(chosen));
        else this.report.present++;
      }
    }
  }

  async #listing(path: string, added: readonly Prepared[]): Promise<Buffer> {
    const [{ name, from }] = added.map(({ chosen }) => chosen) as [Chosen];
    const before = (await this.index(path))?.packages.get(name) ?? [];
    const all = new Map([
      ...before.map(({ version, manifest }) => [version, manifest] as const),
      ...added.map(({ chosen, entry }) => [chosen.version, entry] as const),
    ]);
    const versions = [...all].sort(([a], [b]) => compareVersions(b, a)).map(([, entry]) => entry);
    return Buffer.from(JSON.stringify({ packages: { [name]: versions }, [MIRRORED_FROM]: from.url }));
  }

  async #change(path: string, bytes: Buffer): Promise<FileChange[]> {
    if ((await this.read(path))?.equals(bytes)) return [];
    return [{ type: 'file', path, role: this.#options.role, blob: await blobOf(bytes) }];
  }

  /** The changes that were refused, by path. */
  async #commit(changes: readonly FileChange[]): Promise<Map<string, TufguardError>> {
    if (changes.length === 0) return new Map();
    const { outcomes, warnings } = await this.#repository.commit(changes);
    this.report.warnings.push(...warnings);
    const refused = outcomes.flatMap((outcome, i) =>
      outcome.ok ? [] : [[changes[i]?.path ?? '', outcome.error] as const],
    );
    // Downloading the rest would be for nothing.
    if (refused[0] && refused.length === changes.length && refused.every(([, { code }]) => code === 'KEY_MISSING'))
      throw refused[0][1];
    return new Map(refused);
  }
}

/** With what Composer adds to an entry from its repository's packages.json, and so to a lockfile. */
async function asComposerLoadsIt({ manifest, from }: Chosen): Promise<Dict> {
  const { data } = await from.root();
  const mirrors = [data.mirrors].flat().flatMap((mirror) => from.absolute(dict(mirror)['dist-url']) ?? []);
  const dist = manifest.dist && {
    ...dict(manifest.dist),
    copy: undefined,
    ...(mirrors.length > 0 && { mirrors: mirrors.map((url) => ({ url, preferred: false })) }),
  };
  return { 'notification-url': from.absolute(data['notify-batch'] ?? data.notify), ...manifest, dist };
}

/** Where Composer is to ask for advisories: upstream, since signed ones would be only as fresh as the last refresh. */
async function advisoriesOf(batch: readonly Prepared[]): Promise<string | undefined> {
  for (const from of new Set(batch.map(({ chosen }) => chosen.from))) {
    const url = from.absolute(dict((await from.root()).data['security-advisories'])['api-url']);
    if (url !== undefined) return url;
  }
  return undefined;
}

export async function mirrorComposer(repository: Destination, options: ComposerMirrorOptions): Promise<MirrorReport> {
  const { concurrency = 16, onProgress, lockfile: lockfiles = [], cwd = process.cwd() } = options;
  const state = await repository.state();
  const { url } = state.settings;
  if (url === undefined)
    throw usage('Composer needs to know where archives are hosted.', 'Give the repository its public URL with --url.');
  const mirror = new ComposerMirror(repository, options, url);
  // Refuses a repository whose indexes another tool builds, before anything is fetched.
  await rootIndex({ read: (path) => mirror.read(path) }, url);
  const names = (await listTargets(state)).flatMap(({ path }) => /^p2\/(.+?)(~dev)?\.json$/.exec(path)?.[1] ?? []);
  const origins = new Map<string, string>();
  for (const name of new Set(names)) {
    const origin = (await mirror.held(name))?.origin;
    if (origin !== undefined) origins.set(name, origin);
  }

  const first = lockfiles[0] === undefined ? undefined : resolve(cwd, lockfiles[0]);
  const files =
    first === undefined ? composerFiles(cwd) : composerFiles(dirname(first), first.replace(/(\.lock)?$/, '.json'));
  const upstream = new ComposerUpstream(files, url, options.from, [...new Set(origins.values())]);
  const scratch = await mkdtemp(join(tmpdir(), 'tufguard-mirror-'));
  try {
    const selection = new ComposerSelection({
      upstream,
      concurrency,
      allVersions: options.allVersions ?? false,
      dependencies: options.dependencies ?? true,
      held: (name) => mirror.held(name),
      isRevoked: async ({ name, version }) =>
        Boolean(await state.parts.storage.read(tombstonePath(archiveTarget(name, version)))),
      progress: (done, total) => onProgress?.('resolving', done, total),
    });
    for (const file of lockfiles) for (const entry of lockedIn(resolve(cwd, file))) selection.lock(entry);
    for (const spec of options.packages ?? []) selection.name(spec);
    if (options.refresh) for (const name of origins.keys()) selection.refresh(name);
    const versions = await selection.run();

    const { report } = mirror;
    let done = 0;
    for (let start = 0; start < versions.length; start += BATCH) {
      const batch: Prepared[] = [];
      await inParallel(versions.slice(start, start + BATCH).entries(), concurrency, async ([i, chosen]) => {
        await mirror.prepare(upstream, chosen, join(scratch, `${i}.zip`)).then(
          (prepared) => batch.push(prepared),
          (error) => report.problems.push(asTufguardError(error).about(idOf(chosen))),
        );
        onProgress?.('signing', ++done, versions.length);
      });
      await mirror.publish(batch);
    }
    const problems = [...selection.problems, ...report.problems];
    const warnings = [...new Set([...selection.warnings, ...report.warnings])];
    return { ok: problems.length === 0, added: report.added.sort(), present: report.present, problems, warnings };
  } finally {
    await upstream.close();
    await rm(scratch, { recursive: true, force: true });
  }
}
