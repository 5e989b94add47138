import { existsSync, readdirSync, readFileSync, rmdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { dict, own } from '../base/data.js';
import { distFile } from '../base/dist.js';
import { TufguardError } from '../base/errors.js';
import { readIfPresent } from '../base/files.js';
import { LIMITS } from '../base/limits.js';
import { normalizeRegistry } from '../base/urls.js';
import { SILENT } from '../guard/report.js';
import { MANAGER_NAMES, type ManagerName } from '../install/manager.js';
import { checkCertified, newestRoot, readCertificates } from '../project/certified-root.js';
import { configSourcesIn, mergeConfig } from '../project/config.js';
import { Edits } from '../project/edit.js';
import { checkPin, parseDigest, pinOf, readRoot, type RootFile } from '../project/pins.js';
import { HOOK_DIR, ROOTS_DIR } from '../project/places.js';
import { findProject, findRootFile, type Project, requireProject, rootFileNames } from '../project/project.js';
import type { Pin, RepositoryConfig } from '../project/schema.js';
import { removeAges, writeEntry } from './config-edits.js';
import { MANAGERS, requireManagers } from './managers.js';

export interface ProtectOptions {
  readonly root?: string;
  readonly pin?: string;
  readonly rootKey?: readonly string[];
  /** A file with the authorities that certify the root's keys. */
  readonly rootCa?: string;
  readonly rootVersion?: number;
  readonly tofu?: boolean;
  readonly scope?: readonly string[];
  readonly metadataUrl?: string;
  readonly manager?: ManagerName;
  readonly strict?: boolean;
}

export interface Changes {
  /** Relative to the project. */
  readonly files: string[];
  readonly notes: string[];
}

export interface Protected extends Changes {
  readonly registry: string;
  readonly manager: ManagerName;
  readonly root: ReturnType<typeof pinOf>;
}

/** Sigstore's verifier, which only a project with a provenance rule commits. */
const PROVENANCE_FILES = ['provenance/sigstore.cjs', 'provenance/LICENSES.txt'];
const HOOK_ATTRIBUTES = '* -text linguist-generated\n';
const hookSource = (name: string): Buffer => readFileSync(distFile(`hook/${name}`));

/** Plans the hook's files and the configuration that loads them. Nothing is pending if the hook is current. */
export function planHook(edits: Edits, dir: string, name: ManagerName, strict?: boolean): void {
  for (const file of [...MANAGERS[name].hookFiles(dir), 'LICENSES.txt'])
    edits.set(join(dir, HOOK_DIR, file), hookSource(file));
  const needsVerifier = configSourcesIn(dir).some(({ config }) => config.policy?.some((rule) => rule.provenance));
  for (const file of PROVENANCE_FILES)
    edits.set(join(dir, HOOK_DIR, file), needsVerifier ? hookSource(file) : undefined);
  edits.text(join(dir, HOOK_DIR, '.gitattributes'), () => HOOK_ATTRIBUTES);
  MANAGERS[name].hook(edits, dir, { strict });
}

/** The file that holds, or will hold, a registry's root. A host's plain name is used unless another registry shares it. */
function rootFileFor(dir: string, registry: string, others: readonly string[], root: RootFile): string {
  const [byHash = '', byPort = '', byHost = ''] = rootFileNames(registry);
  const isShared = (name: string): boolean => others.some((other) => rootFileNames(other).includes(name));
  const existing = findRootFile(
    { rootDirs: findProject(dir)?.rootDirs.filter((folder) => folder.startsWith(join(dir, '/'))) ?? [] },
    registry,
  );
  if (existing !== undefined && (!isShared(basename(existing)) || readFileSync(existing).equals(root.bytes)))
    return existing;
  const candidates = new URL(registry).port ? [byPort] : [byHost, byPort];
  return join(dir, ROOTS_DIR, candidates.find((name) => !isShared(name)) ?? byHash);
}

async function obtainRoot(
  dir: string,
  registry: string,
  manager: ManagerName,
  options: ProtectOptions,
  known: RepositoryConfig | undefined,
): Promise<RootFile> {
  if (options.root !== undefined) {
    const bytes = readIfPresent(options.root);
    if (bytes) return readRoot(bytes, options.root);
    throw new TufguardError('USAGE', `The root file ${options.root} does not exist.`, {
      hint: "Get it from the registry's owner.",
    });
  }
  if (!(options.pin ?? options.rootKey ?? options.rootCa ?? options.tofu)) {
    const project = findProject(dir);
    const committed = project && findRootFile(project, registry);
    if (committed !== undefined) return readRoot(readFileSync(committed), committed);
    throw new TufguardError('USAGE', 'protect needs one of --root, --pin, --root-key, --root-ca or --tofu.', {
      hint: "Get the root file or its pin from the registry's owner, by a channel other than the registry.",
    });
  }
  const { guard } = MANAGERS[manager].view({ dir, config: {}, sources: [], rootDirs: [] }, { output: SILENT });
  const base = normalizeRegistry(
    options.metadataUrl ?? known?.metadataUrl ?? registry + MANAGERS[manager].metadataPath,
  );
  const download = async (version: number): Promise<RootFile> => {
    const url = `${base}${version}.root.json`;
    return readRoot(await guard.http.bytes(url, { maxBytes: LIMITS.rootBytes }), url);
  };
  try {
    const isNewest = options.rootCa !== undefined && (options.rootVersion ?? options.pin) === undefined;
    return await (isNewest ? newestRoot(download) : download(options.rootVersion ?? 1));
  } finally {
    await guard.close();
  }
}

function removeEmptyFolders(dir: string): void {
  for (const entry of readdirSync(dir, { withFileTypes: true }))
    if (entry.isDirectory()) removeEmptyFolders(join(dir, entry.name));
  if (readdirSync(dir).length === 0) rmdirSync(dir);
}

export function finish(edits: Edits, dir: string): Changes {
  for (const manager of Object.values(MANAGERS)) manager.settle?.(edits, dir);
  const files = edits.pending(dir).sort();
  edits.apply();
  if (existsSync(join(dir, '.pki'))) removeEmptyFolders(join(dir, '.pki'));
  return { files, notes: edits.notes };
}

/**
 * Commits a registry's root and pin to the project in `dir`, routes its names there and hooks the manager.
 * With `signatures`, the entry of a registry under npm's signatures, the root is that of npm's keys and no route changes.
 */
export async function protect(
  dir: string,
  url: string,
  options: ProtectOptions,
  signatures?: RepositoryConfig,
): Promise<Protected> {
  const registry = normalizeRegistry(url);
  const [manager] = requireManagers(dir, options.manager);
  const { repositories = {} } = mergeConfig(configSourcesIn(dir));
  const known = own(repositories, registry);
  if (known && Boolean(known.npmSignatures) !== Boolean(signatures)) {
    const [current, flag] = signatures ? ['its own TUF repository', 'name it without'] : ["npm's signatures", 'add'];
    throw new TufguardError('USAGE', `${registry} is protected by ${current}.`, {
      hint: `To keep that, ${flag} --npm-signatures. To change it, run "tufguard unprotect ${registry}" first.`,
    });
  }
  const algorithm = /^sha512/i.test(options.pin ?? '') ? 'sha512' : 'sha256';
  const hashes = options.pin === undefined ? undefined : { [algorithm]: parseDigest(algorithm, options.pin) };
  const given: Pin = { hashes, keyids: options.rootKey && [...options.rootKey], version: options.rootVersion };

  const authorities = options.rootCa === undefined ? undefined : readCertificates(options.rootCa);
  const root = await obtainRoot(dir, registry, manager, options, known);
  checkPin(root, given);
  if (authorities) checkCertified(root, authorities, registry);
  // Only a root that the user names can replace a pinned one: first use has passed.
  const isNamed = options.root ?? options.pin ?? options.rootKey ?? options.rootCa;
  if (!isNamed && known?.root) checkPin(root, known.root);
  const others = Object.keys(repositories).filter((other) => other !== registry);
  const rootFile = rootFileFor(dir, registry, others, root);
  const committed = readIfPresent(rootFile);
  if (options.tofu && committed) checkPin(root, pinOf(readRoot(committed, rootFile)));

  const edits = new Edits();
  const pin = pinOf(root);
  if (!committed || !isSameRoot(committed, pin)) edits.set(rootFile, root.utf8);
  const routed = signatures?.covers ?? MANAGERS[manager].route(edits, dir, registry, options.scope ?? []);
  const covers = routed && [...new Set([...(known?.covers ?? []), ...routed])];
  const rival = others.find((other) => repositories[other]?.covers?.some((names) => covers?.includes(names)));
  if (rival !== undefined) {
    throw new TufguardError('USAGE', `${rival} covers these names already.`, {
      hint: `Give --scope for ${registry}, or run "tufguard unprotect ${rival}" first.`,
    });
  }
  const metadataUrl = options.metadataUrl && normalizeRegistry(options.metadataUrl);
  writeEntry(edits, dir, manager, registry, {
    ...signatures,
    root: given.keyids ? { ...pin, keyids: given.keyids } : pin,
    metadataUrl,
    covers,
  });
  planHook(edits, dir, manager, options.strict);
  return { registry, manager, root: pin, ...finish(edits, dir) };
}

function isSameRoot(bytes: Uint8Array, pin: Pin): boolean {
  try {
    checkPin(readRoot(bytes, ''), pin);
    return true;
  } catch {
    return false;
  }
}

/** Moves roots and pins forward along the verified chain, and the hooks to this version of tufguard. */
export async function updateProtection(
  cwd: string,
  url: string | undefined,
  options: ProtectOptions,
): Promise<Changes> {
  const project = requireProject(cwd);
  const edits = new Edits();
  const wanted = url === undefined ? undefined : normalizeRegistry(url);
  let found = false;
  for (const manager of managersOf(project, options.manager)) {
    const view = MANAGERS[manager].view(project, { offline: false });
    try {
      for (const repository of view.repositories().filter((other) => (wanted ?? other.url) === other.url)) {
        found = true;
        const start = await repository.startingRoot();
        const root = readRoot((await (await repository.client()).refresh()).rootBytes, repository.url);
        const [from, to] = [start, root].map(({ envelope }) => envelope.signed.version);
        if (from === to) continue;
        if (repository.options.rootFile !== undefined) edits.set(repository.options.rootFile, root.utf8);
        if (repository.options.pin) writeEntry(edits, project.dir, manager, repository.url, { root: pinOf(root) });
        edits.notes.push(`Moved ${repository.url} from root ${from} to root ${to}.`);
      }
    } finally {
      await view.guard.close();
    }
    planHook(edits, project.dir, manager, options.strict);
  }
  if (wanted !== undefined && !found) throw notProtected(wanted);
  return finish(edits, project.dir);
}

/** The project's managers, less those of an ecosystem in which it protects nothing. */
export function managersOf(project: Project, chosen?: ManagerName): ManagerName[] {
  const all = requireManagers(project.dir, chosen);
  const protecting = all.filter((name) => MANAGERS[name].view(project, { output: SILENT }).repositories().length > 0);
  return protecting.length > 0 ? protecting : all;
}

function notProtected(registry: string): TufguardError {
  return new TufguardError('USAGE', `${registry} is not protected in this project.`, {
    hint: '"tufguard status" lists what is.',
  });
}

/** Removes a registry's root and pin, and with the last registry the hook. Routing stays as it is. */
export function unprotect(cwd: string, url: string): Changes {
  const registry = normalizeRegistry(url);
  const project = findProject(cwd);
  const rootFile = project && findRootFile(project, registry);
  if (!project || (rootFile === undefined && !own(project.config.repositories, registry))) throw notProtected(registry);
  const { dir } = project;
  const others = Object.keys(dict(project.config.repositories)).filter((other) => other !== registry);

  const edits = new Edits();
  if (rootFile !== undefined && !others.some((other) => findRootFile(project, other) === rootFile))
    edits.set(rootFile, undefined);
  writeEntry(edits, dir, requireManagers(dir)[0], registry, undefined);
  const roots = project.rootDirs.flatMap((folder) => readdirSync(folder).map((name) => join(folder, name)));
  if (others.length === 0 && !roots.some((file) => file.endsWith('.json') && edits.read(file))) {
    if (own(project.config.repositories, registry)?.npmSignatures) removeAges(edits, dir, registry);
    for (const name of MANAGER_NAMES) {
      MANAGERS[name].unhook(edits, dir);
      for (const file of [...MANAGERS[name].hookFiles(dir), ...PROVENANCE_FILES, 'LICENSES.txt', '.gitattributes'])
        edits.set(join(dir, HOOK_DIR, file), undefined);
    }
  }
  return finish(edits, dir);
}
