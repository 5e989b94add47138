/** Under Plug'n'Play, Yarn runs scripts in any folder that it finds unplugged, and never removes one. */
import { existsSync, lstatSync, readdirSync, realpathSync, rmSync, statSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { findInstalled } from '../../guard/npm/installed.js';
import { Survey } from '../../guard/tree/survey.js';

const pathsIn = (dir: string): string[] =>
  statSync(dir, { throwIfNoEntry: false })?.isDirectory() ? readdirSync(dir).map((name) => join(dir, name)) : [];

/** The tree gate sees only those to which `.pnp.js` leads. The others go, and Yarn makes again what it needs. */
export function removeUnseenUnplugged(dir: string): void {
  if (!existsSync(join(dir, '.pnp/unplugged'))) return;
  const top = realpathSync.native(dir);
  // Nothing is deleted through a link, which could lead to anybody's work.
  const link = ['.pnp', '.pnp/unplugged'].find((path) => lstatSync(join(top, path)).isSymbolicLink());
  if (link !== undefined) return unlinkSync(join(top, link));
  const seen = new Set(findInstalled(new Survey(), top, []).packages.map(({ path }) => path));
  for (const folder of pathsIn(join(top, '.pnp/unplugged'))) {
    const packages = pathsIn(join(folder, 'node_modules')).flatMap((path) =>
      /[\\/]@[^\\/]+$/.test(path) ? pathsIn(path) : path,
    );
    if (!packages.every((path) => seen.has(path))) rmSync(folder, { recursive: true, force: true });
  }
}
