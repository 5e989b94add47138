import { existsSync, readdirSync, readFileSync, rmdirSync } from 'node:fs';
import { join } from 'node:path';
import { dict, own } from '../base/data.js';
import { distFile } from '../base/dist.js';
import { TufguardError } from '../base/errors.js';
import { readIfPresent } from '../base/files.js';
import { normalizeRegistry } from '../base/urls.js';
import type { Router } from '../guard/npm/routing.js';
import { SILENT } from '../guard/report.js';
import { type HookOptions, MANAGER_NAMES, type ManagerName } from '../install/manager.js';
import { checkCertified, readCertificates } from '../project/certified-root.js';
import { configSourcesIn, mergeConfig } from '../project/config.js';
import { Edits } from '../project/edit.js';
import { checkPin, parseDigest, pinOf, readRoot } from '../project/pins.js';
import { HOOK_DIR } from '../project/places.js';
import { findProject, findRootFile, type Project, requireProject } from '../project/project.js';
import type { Pin, RepositoryConfig } from '../project/schema.js';
import { removeAges, writeEntry } from './config-edits.js';
import { MANAGERS, requireManagers } from './managers.js';
import { gitWarnings, setToolSettings } from './other-tools.js';
import { routesOf, settleIn } from './settle-in.js';
import { isSameRoot, obtainRoot, rootFilesFor, type RootOptions } from './starting-root.js';

export interface ProtectOptions extends RootOptions {
  readonly scope?: readonly string[];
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
export function planHook(edits: Edits, dir: string, name: ManagerName, options: HookOptions = {}): void {
  for (const file of [...MANAGERS[name].hookFiles(dir), 'LICENSES.txt'])
    edits.set(join(dir, HOOK_DIR, file), hookSource(file));
  const needsVerifier = configSourcesIn(dir).some(({ config }) => config.policy?.some((rule) => rule.provenance));
  for (const file of PROVENANCE_FILES)
    edits.set(join(dir, HOOK_DIR, file), needsVerifier ? hookSource(file) : undefined);
  edits.text(join(dir, HOOK_DIR, '.gitattributes'), () => HOOK_ATTRIBUTES);
  MANAGERS[name].hook(edits, dir, options);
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

function finishHooking(edits: Edits, dir: string, managers: readonly ManagerName[], previous?: Router): Changes {
  const first = finish(edits, dir);
  const then = finish(settleIn(dir, managers, previous), dir);
  const files = [...new Set([...first.files, ...then.files])].sort();
  return { files, notes: [...first.notes, ...then.notes, ...gitWarnings(dir, files)] };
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
  const { from, to: rootFile } = rootFilesFor(dir, registry, others, root);
  const committed = readIfPresent(from);
  if (options.tofu && committed) checkPin(root, pinOf(readRoot(committed, from)));

  const edits = new Edits();
  const pin = pinOf(root);
  edits.set(from, undefined);
  edits.set(rootFile, committed && isSameRoot(committed, pin) ? committed : root.utf8);
  if (from !== rootFile)
    edits.notes.push(
      `The root of ${registry} no longer covers other paths of its host. Protect those that have the same root by their own URLs.`,
    );
  const previous = routesOf(dir, manager);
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
  planHook(edits, dir, manager, { strict: options.strict, byMachine: true });
  return { registry, manager, root: pin, ...finishHooking(edits, dir, [manager], previous) };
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
  const managers = managersOf(project, options.manager);
  for (const manager of managers) {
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
    planHook(edits, project.dir, manager, { strict: options.strict, byMachine: true });
  }
  if (wanted !== undefined && !found) throw notProtected(wanted);
  return finishHooking(edits, project.dir, managers);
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
    setToolSettings(edits, dir, false);
    for (const name of MANAGER_NAMES) {
      MANAGERS[name].unhook(edits, dir);
      for (const file of [...MANAGERS[name].hookFiles(dir), ...PROVENANCE_FILES, 'LICENSES.txt', '.gitattributes'])
        edits.set(join(dir, HOOK_DIR, file), undefined);
    }
  }
  return finish(edits, dir);
}
