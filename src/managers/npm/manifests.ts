/** npm runs the scripts of the manifest that it has in memory. These see to it that those are the archive's own. */
import { join } from 'node:path';
import { type Dict, dict, optionalString, own } from '../../base/data.js';
import { readData } from '../../base/text.js';
import type { TreeNode } from './internals.js';

interface PackageJson {
  normalize(dir: string): Promise<{ content: Dict }>;
}

/**
 * `manifest` may come from an index, a lockfile, an old tree or an earlier answer for the same URL. What runs in a
 * folder is read from that folder, with npm's own reader. `config` sets the scripts' variables.
 */
export async function withOwnScripts(require: NodeJS.Require, manifest: Dict, dir: string): Promise<Dict> {
  const reader = require('@npmcli/package-json') as PackageJson;
  const { content } = await reader.normalize(dir).catch(() => ({ content: dict(undefined) }));
  return { ...manifest, scripts: dict(content.scripts), config: content.config };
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
