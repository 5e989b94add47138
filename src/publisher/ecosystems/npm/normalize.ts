/** Managers read a version's index entry, not its package.json, and expect it as "npm publish" would have sent it. */
import { posix } from 'node:path';
import { type Dict, dict } from '../../../base/data.js';

/** npm's steps that need no folder. Those that look at files are done below, from the archive's listing. */
const STEPS = [
  ...['bundledDependencies', 'bundleDependencies', 'bundleDependenciesDeleteFalse'],
  ...['scriptpath', 'bin', 'fixDependencies'],
];

function withFiles(manifest: Dict, files: readonly string[]): Dict {
  const result: Record<string, unknown> = { ...manifest };
  const { install, preinstall, start } = dict(manifest.scripts);
  const addScript = (script: Dict): Dict => (result.scripts = { ...dict(result.scripts), ...script });
  if (!install && !preinstall && manifest.gypfile !== false && files.some((file) => /^[^./][^/]*\.gyp$/.test(file))) {
    addScript({ install: 'node-gyp rebuild' });
    result.gypfile = true;
  }
  if (!start && files.includes('server.js')) addScript({ start: 'node server.js' });
  const folder = dict(manifest.directories).bin;
  if (!manifest.bin && typeof folder === 'string') {
    const prefix = posix.join('/', folder, '/').slice(1);
    const inside = files.filter((file) => file.startsWith(prefix) && !/(^|\/)\./.test(file.slice(prefix.length)));
    result.bin = Object.fromEntries(inside.map((file) => [posix.basename(file), file]));
  }
  return result;
}

/** `files` are the paths in its archive, below the top folder. Doing it twice changes nothing. */
export async function normalized(manifest: Dict, files: readonly string[]): Promise<Dict> {
  const { default: PackageJson } = await import('@npmcli/package-json');
  const after = async (before: Dict, steps: readonly string[]): Promise<Dict> => {
    const copy = structuredClone(before);
    await new PackageJson().fromContent(copy).normalize({ steps });
    return copy;
  };
  const installable = await after(withFiles(manifest, files), STEPS);
  // This one tidies people, links and keywords, and trips over odd ones. Such a package still installs.
  return after(installable, ['normalizeData']).catch(() => installable);
}
