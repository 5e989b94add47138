/** npm runs the scripts of the manifest that it has in memory. These see to it that those are the archive's own. */
import { join } from 'node:path';
import { type Dict, dict, optionalString, own } from '../../base/data.js';
import { INSTALL_SCRIPTS } from '../../base/npm/packument.js';
import { readData } from '../../base/text.js';
import type { ParsedSpec, TreeNode } from './internals.js';

/**
 * Whether npm may pair a manifest with an archive that its source does not speak for. It completes an entry of an old
 * lockfile from wherever its `version` points, reads a URL once to resolve and again to unpack, and believes an index
 * that answers with another package's name.
 */
export function isHearsay(spec: string | ParsedSpec, options: Dict, manifest: Dict): boolean {
  if (typeof spec === 'string') return false;
  if ('resolved' in options || spec.type === 'remote') return true;
  return spec.registry === true && (spec.subSpec ?? spec).name !== manifest.name;
}

/** As for a lockfile's entry, npm then reads the scripts from what it unpacked. `config` would set their variables. */
export function withoutScripts(manifest: Dict): Dict {
  const kept = Object.fromEntries(Object.entries(manifest).filter(([field]) => !['scripts', 'config'].includes(field)));
  return INSTALL_SCRIPTS.some((event) => dict(manifest.scripts)[event]) ? { ...kept, hasInstallScript: true } : kept;
}

function notedIn(dir: string): Dict {
  try {
    return dict(dict(readData(join(dir, 'node_modules/.package-lock.json'))).packages);
  } catch {
    // npm does without its notes too.
    return {};
  }
}

/** For a tree that was read from disk. `allowScripts` knows a version by its URL, which only npm's notes may have. */
export function withSources(tree: TreeNode): TreeNode {
  const noted = notedIn(tree.path);
  for (const node of tree.inventory.values()) {
    const { version, resolved } = dict(own(noted, node.location));
    if (version === node.version) node.resolved ??= optionalString(resolved) ?? null;
  }
  return tree;
}
