/** npm's tree in memory, as entries for the lock gate. */
import { type Dict, dict } from '../../base/data.js';
import { hasBundle } from '../../base/npm/packument.js';
import type { FetchGate } from '../../guard/npm/fetch-gate.js';
import { findLockProblems, type LockOptions } from '../../guard/npm/lock-gate.js';
import type { RegistryInstall } from '../../install/registry-install.js';
import type { LockEdge, LockEntry } from '../../lockfiles/lock.js';
import { bundleClaim, linksBack, packageAround, sourceOf } from '../../lockfiles/npm.js';
import type { Arborist, TreeEdge, TreeNode } from './internals.js';

const nameOf = (node: TreeNode): string => node.packageName ?? node.name;

/** A failed optional dependency stays in the tree as an empty node, which npm does not install. */
const isPackage = (node: TreeNode): boolean => !node.isTop && Boolean(node.resolved ?? node.version);

/** Whether npm installs a node: it hangs, through packages, from the project or from a folder whose link is judged. */
const isPlaced = ({ isTop, top }: TreeNode): boolean =>
  !isTop && (top.isProjectRoot || [...top.linksIn].some(isPackage));

const isLinkBack = ({ isLink, location, target }: TreeNode): boolean =>
  isLink && linksBack(location, target?.location ?? '') && isPlaced(target);

/** Other links, and git or file sources are judged by their own entries. */
function edgeTo(node: TreeNode | null | undefined): LockEdge {
  if (node && isLinkBack(node)) return edgeTo(node.target);
  const isVersion = node?.version && !node.isLink && /^(https?:|$)/.test(node.resolved ?? '');
  return isVersion ? { name: nameOf(node), version: node.version } : undefined;
}

function linkOf({ realpath, target, root }: TreeNode): Pick<LockEntry, 'url' | 'linksInto'> {
  const around = packageAround(target?.location ?? '');
  const holder = around === undefined ? undefined : root.inventory.get(around);
  const url = `link:${realpath}`;
  if (!holder || holder.isLink) return { url };
  return { url, linksInto: { name: nameOf(holder), version: holder.version, dir: holder.realpath } };
}

export function entryOf(node: TreeNode): LockEntry {
  if (isLinkBack(node)) return entryOf(node.target);
  const { version, location } = node;
  const name = nameOf(node);
  const locked = { name, version, resolved: node.resolved ?? undefined, integrity: node.integrity?.toString() };
  const source = node.isLink ? linkOf(node) : sourceOf(locked, location, 'package-lock.json');
  const edges = new Map([...node.edgesOut].map(([dependency, { to }]) => [dependency, edgeTo(to)]));
  return { name, version, aliases: [node.name], ...source, edges };
}

/** npm believes the lockfile about what a package bundles, and leaves those folders as it finds them. */
async function isBundled(gate: FetchGate, node: TreeNode): Promise<boolean> {
  const bundler = node.getBundler();
  // No archive brings a link, and npm would run the scripts of the folder that it leads to.
  if (!bundler || !isPackage(bundler) || node.isLink) return false;
  // A bundler that is not signed, or cannot be read, is judged itself.
  const signed = await gate.manifest({ name: nameOf(bundler), version: bundler.version }).catch(() => ({}));
  return !signed || hasBundle(signed, bundleClaim(bundler.package));
}

/** All but what comes inside another package's archive. */
export async function entriesOf(gate: FetchGate, tree: TreeNode): Promise<Map<TreeNode, LockEntry>> {
  const nodes = [...tree.inventory.values()].filter(isPackage);
  const bundled = await Promise.all(nodes.map((node) => isBundled(gate, node)));
  return new Map(nodes.filter((_, i) => !bundled[i]).map((node) => [node, entryOf(node)]));
}

/** A linked tree takes every folder that the lockfile lists for a workspace, and runs its scripts. */
export function dropUnlinkedFolders({ fsChildren }: TreeNode, judged: ReadonlyMap<TreeNode, unknown>): void {
  for (const folder of fsChildren) if (![...folder.linksIn].some((link) => judged.has(link))) fsChildren.delete(folder);
}

/** Whether a node depends on a name, and it is not the project's own manifest that says so. */
export const isClaimed = (node: TreeNode, name: string): boolean =>
  node.edgesOut.has(name) && !node.isProjectRoot && !node.isWorkspace;

/** npm fetches a package's peers before it puts the package into the tree. */
export function peersOf({ name, version, peerDependencies }: Dict): LockEntry {
  const edges = new Map(Object.keys(dict(peerDependencies)).map((peer) => [peer, undefined]));
  return { name: String(name), version: String(version), edges };
}

/** What the project and the command line ask for. */
export function requestsOf({ target }: TreeNode, explicit: Iterable<TreeEdge>): LockOptions['adding'] {
  // A request to remove a package has no spec.
  const edges = [...target.edgesOut.values(), ...explicit].filter((edge) => edge?.spec !== undefined);
  return edges.map(({ name, spec, from }) => ({ name, spec, dir: from?.path ?? target.path }));
}

/**
 * The lock gate for a source that npm is about to build while its tree is still half made. `pick` finds the entry, also
 * at a folder, to which a lockfile can give a source and dependencies. `unplaced` are dependants outside the tree.
 */
export async function judgeEarly(
  install: RegistryInstall,
  { idealTree: tree, explicitRequests }: Arborist,
  pick: (node: TreeNode) => LockEntry | undefined,
  unplaced: readonly LockEntry[],
): Promise<void> {
  const { gate, guard } = install;
  // The whole tree is judged later, which is soon enough for a level that stops nothing.
  if (!tree || guard.level === 'audit') return;
  const nodes = [...tree.inventory.values()];
  // A registry's archive is not built, and npm may yet replace it.
  const picked = new Set(nodes.flatMap((node) => pick(node) ?? []).filter(({ url }) => !gate.identify(url ?? '')));
  if (picked.size === 0) return;
  const entries = [...picked, ...unplaced, ...nodes.filter(isPackage).map(entryOf)];
  const lock = { file: 'package-lock.json', dir: tree.target.path, entries };
  const options = { adding: requestsOf(tree, explicitRequests), only: (entry: LockEntry) => picked.has(entry) };
  install.enforce((await findLockProblems(gate, lock, options)).map(({ error }) => error));
}
