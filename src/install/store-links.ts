/** Bun and Deno reuse the folders of their store in node_modules, also those to which no link leads the tree gate yet. */
import { existsSync, readdirSync, readlinkSync, realpathSync, rmSync } from 'node:fs';
import { dirname, join, normalize, relative, resolve, sep } from 'node:path';
import { cacheDir } from '../project/cache-dir.js';

const BASE32 = 'abcdefghijklmnopqrstuvwxyz234567';
const IN_STORE = /^(?!\.\.|node_modules[\\/])[^\\/]+[\\/]node_modules[\\/](@[^\\/]+[\\/])?[^.@\\/][^\\/]*$/;

/** A path as the file systems of macOS and Windows compare it. */
const folded = (path: string): string => path.normalize('NFKC').toUpperCase().toLowerCase();

/** Deno's folder for a name that has capitals. */
export function encodedName(name: string): string {
  const bits = [...Buffer.from(name)].map((byte) => byte.toString(2).padStart(8, '0')).join('');
  return `_${bits.replace(/.{1,5}/g, (group) => BASE32.charAt(parseInt(group.padEnd(5, '0'), 2)))}`;
}

/** Whether a link is named like the package that a folder of a store is for. */
function isOwnPlace(folder: string, name: string): boolean {
  const digits = [...(/^_(\w+)@/.exec(folder)?.[1] ?? '')];
  const bits = digits.map((digit) => BASE32.indexOf(digit).toString(2).padStart(5, '0')).join('');
  const decoded = Buffer.from((bits.match(/.{8}/g) ?? []).map((byte) => parseInt(byte, 2))).toString();
  return folder.startsWith(`${name.replace('/', '+')}@`) || folded(decoded) === name;
}

/** Removes each folder of a store that has a link to anything but another package there, a workspace or Bun's global store. */
export function removeForeignLinks(dir: string, name: '.bun' | '.deno'): void {
  if (!existsSync(join(dir, 'node_modules', name))) return;
  const store = realpathSync(join(dir, 'node_modules', name));
  const isPackage = (path: string): boolean => IN_STORE.test(folded(relative(store, path)));
  const isForeign = (link: string): boolean => {
    const text = readlinkSync(link);
    // After a link, `..` leads elsewhere than it reads.
    if (normalize(text) !== text) return true;
    const target = resolve(dirname(link), text);
    if (dirname(link) === store) return name !== '.bun' || !target.startsWith(cacheDir() + sep);
    // Deno runs the scripts that it finds in the place of the folder's own package.
    const [folder = '', , ...parts] = folded(relative(store, link)).split(sep);
    if (isOwnPlace(folder, parts.join('/'))) return true;
    const isWorkspace = target.startsWith(dir + sep) && !folded(target.slice(dir.length)).includes('node_modules');
    return !(isPackage(link) && (isPackage(target) || isWorkspace));
  };
  const leadsOut = (folder: string): boolean =>
    readdirSync(folder, { withFileTypes: true }).some((entry) =>
      entry.isSymbolicLink()
        ? isForeign(join(folder, entry.name))
        : entry.isDirectory() && /^(@|node_modules$)/.test(folded(entry.name)) && leadsOut(join(folder, entry.name)),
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
