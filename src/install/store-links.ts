/** Bun and Deno reuse the folders of their store in node_modules, also those to which no link leads the tree gate yet. */
import { existsSync, readdirSync, readlinkSync, realpathSync, rmSync } from 'node:fs';
import { dirname, join, normalize, relative, resolve, sep } from 'node:path';
import { cacheDir } from '../project/cache-dir.js';

const BASE32 = 'abcdefghijklmnopqrstuvwxyz234567';
const IN_STORE = /^(?!\.\.|node_modules[\\/])[^\\/]+[\\/]node_modules[\\/](@[^\\/]+[\\/])?[^.@\\/][^\\/]*$/;

/** How the folder of a package in a store begins. Deno writes a name that has capitals in base32. */
function folderPrefixes(name: string): string[] {
  const bits = [...Buffer.from(name)].map((byte) => byte.toString(2).padStart(8, '0')).join('');
  const encoded = bits.replace(/.{1,5}/g, (group) => BASE32.charAt(parseInt(group.padEnd(5, '0'), 2)));
  return [`${name.replace('/', '+')}@`, `_${encoded}@`];
}

/** Removes each folder of a store that has a link to anything but another package there, a workspace or Bun's global store. */
export function removeForeignLinks(dir: string, name: '.bun' | '.deno'): void {
  if (!existsSync(join(dir, 'node_modules', name))) return;
  const store = realpathSync(join(dir, 'node_modules', name));
  const isPackage = (path: string): boolean => IN_STORE.test(relative(store, path));
  const isForeign = (link: string): boolean => {
    const text = readlinkSync(link);
    // After a link, `..` leads elsewhere than it reads.
    if (normalize(text) !== text) return true;
    const target = resolve(dirname(link), text);
    if (dirname(link) === store) return name !== '.bun' || !target.startsWith(cacheDir() + sep);
    // Deno runs the scripts that it finds in the place of the folder's own package.
    const [folder = '', , ...parts] = relative(store, link).split(sep);
    if (folderPrefixes(parts.join('/')).some((prefix) => folder.startsWith(prefix))) return true;
    const isWorkspace = target.startsWith(dir + sep) && !target.slice(dir.length).includes('node_modules');
    return !(isPackage(link) && (isPackage(target) || isWorkspace));
  };
  const leadsOut = (folder: string): boolean =>
    readdirSync(folder, { withFileTypes: true }).some((entry) =>
      entry.isSymbolicLink()
        ? isForeign(join(folder, entry.name))
        : entry.isDirectory() && /^(@|node_modules$)/.test(entry.name) && leadsOut(join(folder, entry.name)),
    );
  const bad = readdirSync(store, { withFileTypes: true }).filter((entry) =>
    entry.isSymbolicLink()
      ? isForeign(join(store, entry.name))
      : entry.isDirectory() && entry.name !== 'node_modules' && leadsOut(join(store, entry.name)),
  );
  // With that file, Deno would take its links for made.
  for (const entry of bad.length > 0 ? [...bad, { name: '.setup-cache.bin' }] : [])
    rmSync(join(store, entry.name), { recursive: true, force: true });
}
