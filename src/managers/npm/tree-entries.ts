/** npm's tree in memory, as entries for the lock gate. */
import { hasBundle } from '../../base/npm/packument.js';
import type { FetchGate } from '../../guard/npm/fetch-gate.js';
import type { LockEdge, LockEntry } from '../../lockfiles/lock.js';
import { bundleClaim, sourceOf } from '../../lockfiles/npm.js';
import type { TreeNode } from './internals.js';

const nameOf = (node: TreeNode): string => node.packageName ?? node.name;

/** Links and git or file sources are judged by their own entries. */
function edgeTo(node: TreeNode | null | undefined): LockEdge {
  const isVersion = node?.version && !node.isLink && /^(https?:|$)/.test(node.resolved ?? '');
  return isVersion ? { name: nameOf(node), version: node.version } : undefined;
}

export function entryOf(node: TreeNode): LockEntry {
  const { version, location } = node;
  const name = nameOf(node);
  const locked = { name, version, resolved: node.resolved ?? undefined, integrity: node.integrity?.toString() };
  const source = node.isLink ? { url: `link:${node.realpath}` } : sourceOf(locked, location, 'package-lock.json');
  const edges = new Map([...node.edgesOut].map(([dependency, { to }]) => [dependency, edgeTo(to)]));
  return { name, version, aliases: [node.name], ...source, edges };
}

/** npm believes the lockfile about what a package bundles, and leaves those folders as it finds them. */
async function isBundled(gate: FetchGate, node: TreeNode): Promise<boolean> {
  const bundler = node.getBundler();
  if (!bundler || bundler.isTop) return false;
  // A bundler that is not signed, or cannot be read, is judged itself.
  const signed = await gate.manifest({ name: nameOf(bundler), version: bundler.version }).catch(() => ({}));
  return !signed || hasBundle(signed, bundleClaim(bundler.package));
}

/** All but what comes inside another package's archive. */
export async function entriesOf(gate: FetchGate, tree: TreeNode): Promise<Map<TreeNode, LockEntry>> {
  // A failed optional dependency stays in the tree as an empty node, which npm does not install.
  const nodes = [...tree.inventory.values()].filter((node) => !node.isTop && (node.resolved ?? node.version));
  const bundled = await Promise.all(nodes.map((node) => isBundled(gate, node)));
  return new Map(nodes.filter((_, i) => !bundled[i]).map((node) => [node, entryOf(node)]));
}
