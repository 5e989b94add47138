/**
 * pnpm 9's `link` writes the lockfile and no manifest, and a lockfile is not believed. So what the command linked goes
 * on record in the user's cache, and counts as declared for as long as that very link is in node_modules.
 */
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { optionalString } from '../../base/data.js';
import { realIfPresent } from '../../base/files.js';
import { isName } from '../../base/npm/names.js';
import type { Declaration } from '../../guard/npm/manifests.js';
import { manifestIn } from '../../guard/npm/tree-layout.js';
import { parseManifest } from '../../guard/tree/contents.js';
import { operandsOf } from '../../install/arguments.js';
import type { Cache } from '../../project/cache.js';
import { digestOf } from '../../tuf/hashes.js';
import type { Start } from './protocol.js';

export const LINKING = ['link', 'ln'];

interface Link {
  readonly name: string;
  readonly place: string;
  readonly target: string;
}

const recordOf = ({ topDir }: Start): string => `trees/${digestOf('sha256', topDir).slice(0, 32)}.links`;

function liveLinks(cache: Cache, start: Start): Link[] {
  const { format, links } = parseManifest(cache.read(recordOf(start)));
  return (format === 1 ? (links as Link[]) : []).filter(
    ({ place, target }) => realIfPresent(place) === realIfPresent(target) && existsSync(target),
  );
}

export function linkedByCommand(cache: Cache, start: Start): Declaration[] {
  return liveLinks(cache, start).map(({ name, target }) => ({
    name,
    spec: `link:${target}`,
    optional: true,
    dir: start.topDir,
    kind: 'substitute',
  }));
}

/** For the end of a `link` that succeeded. An operand is a folder, or the name of a global package. */
export function recordLinks(cache: Cache, start: Start): void {
  const { args, command, dir, modulesDir = 'node_modules' } = start;
  const made = operandsOf(args, command).flatMap((operand): Link[] => {
    const folder = isName(operand) ? undefined : resolve(dir, operand);
    const name = folder === undefined ? operand : (optionalString(manifestIn(folder).name) ?? '');
    const place = join(resolve(dir, modulesDir), name);
    const target = folder ?? realIfPresent(place);
    return isName(name) && target !== undefined ? [{ name, place, target }] : [];
  });
  const kept = liveLinks(cache, start).filter(({ place }) => !made.some((link) => link.place === place));
  cache.write(recordOf(start), JSON.stringify({ format: 1, links: [...kept, ...made] }));
}
