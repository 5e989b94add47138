/** Finds the packages that are on disk, in every layout that a manager has. It believes no manager's notes. */
import { basename, dirname, join, resolve, sep } from 'node:path';
import type { Entry, Survey } from '../tree/survey.js';

export interface Found {
  /** A folder, a lone file, or a folder inside a zip. */
  readonly path: string;
  /** The names that lead to it. */
  readonly aliases: Set<string>;
  /** The package in whose own node_modules it lies. */
  readonly parent?: Found;
  readonly zip?: { readonly file: string; readonly prefix: string };
  /** A link leads to it, and it lies in no manager's store: a workspace, or the work of `npm link`. */
  readonly isLocal?: boolean;
  /** It is local, but lies inside node_modules and in no package there, or stands in for a store's own copy. */
  readonly isHidden?: boolean;
  /** It is local, and a package in pnpm's store is linked to it. `link` commands alone put no link there. */
  readonly isLinkedFromStore?: boolean;
  /** It is used straight from a manager's cache. */
  readonly isCached?: boolean;
  /** The folder that a store keeps it in, if no link leads there. */
  readonly orphanIn?: string;
}

export interface Installed {
  readonly packages: readonly Found[];
  /** Every node_modules that has anything in it. */
  readonly folders: readonly string[];
}

const MODULES = 'node_modules';
const STORES = ['.pnpm', '.bun', '.deno', '.store'];
const PNP_FILES = ['.pnp.data.json', '.pnp.cjs', '.pnp.js'];

/** Names that begin with a dot cannot be packages, and tools keep their caches under them. */
function namesIn(survey: Survey, modules: string): [name: string, entry: Entry][] {
  const visible = (dir: string): Entry[] => survey.look('entries', dir).filter(({ name }) => !name.startsWith('.'));
  return visible(modules).flatMap((entry): [string, Entry][] =>
    entry.name.startsWith('@') && entry.type !== 'file'
      ? visible(join(modules, entry.name)).map((inner) => [`${entry.name}/${inner.name}`, inner])
      : [[entry.name, entry]],
  );
}

/** The node_modules in which a package from a store finds its dependencies. Undefined if it lies in none. */
function siblingsOf(path: string): string | undefined {
  const [parent, above] = [dirname(path), dirname(dirname(path))];
  // Yarn's pnpm linker, whose store may lie anywhere.
  if (basename(path) === 'package' && (basename(above) === '.store' || /-[0-9a-f]{10}$/.test(parent)))
    return join(parent, MODULES);
  const folder = basename(parent).startsWith('@') ? above : parent;
  return basename(folder) === MODULES ? folder : undefined;
}

/** A link to a global package leads into somebody else's tree. */
const isOutside = (path: string): boolean => /^$|[\\/]lib[\\/]node_modules$/.test(siblingsOf(path) ?? '');

/** Whether pnpm names a package's folder so. A virtual store that was moved may share its folder with other things. */
export const isSlotName = (name: string): boolean => /.@.|_[\da-z]{26,}$/.test(name);

/**
 * `folders` are the node_modules of a project and its workspaces; `packages` lie in a manager's cache; `movedStores`
 * stand in for node_modules/.pnpm.
 */
export function findInstalled(
  survey: Survey,
  dir: string,
  folders: readonly string[],
  packages: readonly string[] = [],
  movedStores: readonly string[] = [],
): Installed {
  const entriesOf = (folder: string): Entry[] => survey.look('entries', folder);
  const realOf = (path: string): string[] => [survey.look('real', path) ?? []].flat();
  const found = new Map<string, Found>();
  const scanned = new Set<string>();
  const standIns = new Set<string>();
  const linkedFromStore = new Set<string>();
  const real = folders.flatMap(realOf);
  const usual = real.flatMap((folder) => STORES.map((store) => join(folder, store)));
  const moved = movedStores.flatMap(realOf).filter((store) => !usual.includes(store));
  const isInStore = (folder: string): boolean =>
    real.some((top) => folder.startsWith(join(top, '.pnpm', sep)) && folder !== join(top, '.pnpm', MODULES)) ||
    moved.some(
      (store) => folder.startsWith(store + sep) && isSlotName(folder.slice(store.length + 1).split(sep)[0] ?? ''),
    );
  // Where pnpm unpacks that very package. pnpm 12 keeps a link that it finds there.
  const isSlot = (folder: string, name: string): boolean =>
    (basename(dirname(dirname(folder))) === '.pnpm' || moved.includes(dirname(dirname(folder)))) &&
    basename(dirname(folder)).startsWith(`${name.replace('/', '+')}@`);
  const otherFiles: Parameters<typeof add>[] = [];

  function add(path: string, alias: string | undefined, facts: Omit<Found, 'path' | 'aliases'>): void {
    const known = found.get(path);
    const entry = known ?? { path, aliases: new Set<string>(), ...facts };
    if (alias !== undefined) entry.aliases.add(alias);
    found.set(path, entry);
    if (!known && !facts.isLocal && !facts.zip) scan(join(path, MODULES), { parent: entry, orphanIn: facts.orphanIn });
  }

  function scan(folder: string, facts: Pick<Found, 'parent' | 'orphanIn'> = {}): void {
    if (scanned.has(folder)) return;
    scanned.add(folder);
    for (const [name, entry] of namesIn(survey, folder)) {
      const path = join(folder, name);
      if (entry.type === 'file') {
        // Node takes node_modules/a.js ahead of node_modules/a/.
        if (/\.(js|json|node)$|^[^.]+$/.test(entry.name)) add(path, name.replace(/\.(js|json|node)$/, ''), facts);
        else otherFiles.push([path, name, facts]);
      } else if (entry.type === 'folder') {
        // pnpm 12 also keeps a link in place of a folder above the package.
        const [target = path] =
          facts.orphanIn !== undefined && !found.has(path) && isInStore(folder) ? realOf(path) : [];
        if (target !== path && isOutside(target)) {
          add(target, name, { isLocal: true });
          standIns.add(target);
        } else if (entriesOf(path).some((child) => child.name !== MODULES)) add(path, name, facts);
        else scan(join(path, MODULES), facts);
      } else if (facts.orphanIn === undefined || isSlot(folder, name)) {
        const [target] = realOf(path);
        if (target === undefined) continue;
        const siblings = siblingsOf(target);
        const isLocal = siblings === undefined || isOutside(target);
        add(target, name, { isLocal });
        if (isLocal && isSlot(folder, name)) standIns.add(target);
        if (found.get(target)?.isLocal && isInStore(folder)) linkedFromStore.add(target);
        if (!isLocal) scan(siblings);
      }
    }
  }

  const stores = [...usual, ...moved];
  for (const folder of [...real, ...stores.map((store) => join(store, MODULES))]) scan(folder);
  for (const path of packages.flatMap(realOf)) add(path, undefined, { isCached: true });

  const pnp = PNP_FILES.map((file) => survey.look('bytes', join(dir, file))).find(Boolean);
  for (const [, location = ''] of pnp
    ?.toString()
    .matchAll(/packageLocation"?: (?:path\.resolve\(__dirname, )?"(.*?)"/g) ?? []) {
    const [, file, prefix] = /^(.*\.zip)\/(.*)$/.exec(location) ?? [];
    const alias = /.*node_modules\/(.+?)\/?$/.exec(location)?.[1];
    // A virtual path stands for a real one that is listed too.
    const [target] = alias === undefined ? [] : realOf(resolve(dir, file ?? location));
    if (target === undefined) continue;
    if (file === undefined || prefix === undefined) add(target, alias, {});
    else add(resolve(dir, location), alias, { zip: { file: resolve(dir, file), prefix } });
  }

  for (const store of stores) {
    for (const { name, type } of entriesOf(store)) {
      const orphanIn = join(store, name);
      if (name === MODULES || type === 'file') continue;
      if ((type !== 'folder' || moved.includes(store)) && !isInStore(orphanIn)) continue;
      scan(join(orphanIn, MODULES), { orphanIn });
      if (store.endsWith(`${sep}.store`) && realOf(join(orphanIn, 'package')).length > 0)
        add(join(orphanIn, 'package'), undefined, { orphanIn });
    }
  }
  // Node also loads a file that is named like a package, such as socket.io.
  const names = new Set([...found.values()].flatMap(({ aliases }) => [...aliases]));
  for (const [path, name = '', facts] of otherFiles) if (names.has(name)) add(path, name, facts);

  const all = [...found.values()];
  const isIn = (path: string, { path: top, isLocal }: Found): boolean =>
    !isLocal && path.startsWith(top + sep) && !/^(\.|node_modules)/.test(path.slice(top.length + 1));
  const isHidden = ({ path, isLocal }: Found): boolean =>
    standIns.has(path) ||
    (isLocal === true && real.some((top) => path.startsWith(top + sep)) && !all.some((other) => isIn(path, other)));
  return {
    packages: all.map((entry) => {
      if (isHidden(entry)) return { ...entry, isHidden: true };
      return linkedFromStore.has(entry.path) ? { ...entry, isLinkedFromStore: true } : entry;
    }),
    folders: [...scanned].filter((folder) => entriesOf(folder).length > 0),
  };
}
