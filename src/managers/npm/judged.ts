/**
 * What has passed the lock gate inside npm. npm goes on changing its tree afterwards, from dependencies' shrinkwraps,
 * bundles, yarn.lock and its notes of the old tree. So each act is held against this when it comes: npm unpacks only
 * from a source that has passed, and builds only in a folder that it unpacked so, or that a link which passed leads to.
 */
import { relative, sep } from 'node:path';
import { TufguardError } from '../../base/errors.js';
import type { RegistryInstall } from '../../install/registry-install.js';
import { type LockEntry, unreadableLock } from '../../lockfiles/lock.js';
import type { TreeNode } from './internals.js';
import { entryOf } from './tree-entries.js';

const TREE = "npm's tree";
/** The last step of a path to a package, which may have come in the archive of the one around it. */
const INNER = /[\\/]node_modules[\\/](@[^\\/]+[\\/])?[^.@\\/][^\\/]*$/;

export class Judged {
  readonly trees = new Set<TreeNode>();
  readonly #entries = new Map<TreeNode, LockEntry>();
  readonly #unpacked = new Set<string>();
  readonly #linked = new Set<string>();

  add(tree: TreeNode, entries: ReadonlyMap<TreeNode, LockEntry>): void {
    this.trees.add(tree);
    this.#keep(entries);
    // A linked tree builds the project too. The global folder has no lockfile, so its links are the user's.
    this.#linked.add(tree.path).add(tree.realpath);
    for (const { isLink, globalTop, realpath } of tree.inventory.values())
      if (isLink && globalTop) this.#linked.add(realpath);
  }

  /** Judges what npm is about to unpack, unless it has passed just so. Undefined if no tree has that source. */
  async entryAt(
    install: RegistryInstall,
    destination: string,
    spec: string,
    resolved: string | undefined,
  ): Promise<LockEntry | undefined> {
    const fits = (node: TreeNode): boolean =>
      resolved ? node.resolved === resolved : !node.resolved && spec === `${node.packageName}@${node.version}`;
    for (const tree of [...this.trees].reverse()) {
      const here = tree.inventory.get(relative(tree.realpath, destination).replaceAll(sep, '/'));
      // A linked tree has folders of its own, and fetches even what the lockfile calls bundled.
      const nodes = here && fits(here) ? [here] : [...tree.inventory.values()].filter(fits);
      if (!nodes[0]) continue;
      await this.#judge(install, tree, nodes);
      this.#unpacked.add(destination);
      return this.#entries.get(nodes[0]);
    }
    return undefined;
  }

  /** No archive is unpacked for a link, so those that the tree around `node` has gained are judged apart. */
  async judgeLinks(install: RegistryInstall, node: TreeNode): Promise<void> {
    const tree = [...this.trees].find((other) => other === node || other.inventory.get(node.location) === node);
    const links = [...(tree?.inventory.values() ?? [])].filter(({ isLink, isTop }) => isLink && !isTop);
    if (tree) await this.#judge(install, tree, links);
  }

  /** Throws unless a dependency's script may run in the folder. */
  needBuildable(folder: string): void {
    for (let dir = folder, inner = ''; dir !== inner; [dir, inner] = [dir.replace(INNER, ''), dir])
      if (this.#unpacked.has(dir)) return;
    if (this.#linked.has(folder)) return;
    throw new TufguardError('STRAY_PACKAGE', `npm would run a script in ${folder}, which it did not install.`, {
      hint: 'Find out who changed the lockfile. Restore it, delete node_modules and install again.',
    });
  }

  async #judge(install: RegistryInstall, tree: TreeNode, nodes: readonly TreeNode[]): Promise<void> {
    const isNew = ([node, { name, version, url }]: readonly [TreeNode, LockEntry]): boolean => {
      const known = this.#entries.get(node);
      return known?.name !== name || known.version !== version || known.url !== url;
    };
    const fresh = new Map(nodes.map((node) => [node, entryOf(node)] as const).filter(isNew));
    if (fresh.size === 0) return;
    const asked = new Set(fresh.values());
    const lock = { file: TREE, dir: tree.path, entries: [...asked, ...this.#entries.values()] };
    await install.lockGate([lock], { only: (entry) => asked.has(entry), isPart: true });
    this.#keep(fresh);
  }

  #keep(entries: ReadonlyMap<TreeNode, LockEntry>): void {
    for (const [node, entry] of entries) {
      this.#entries.set(node, entry);
      if (node.isLink) this.#linked.add(node.realpath);
    }
  }
}

export const unknownSource = (destination: string): TufguardError =>
  unreadableLock(TREE, `it does not list what npm would unpack into ${destination}`);
