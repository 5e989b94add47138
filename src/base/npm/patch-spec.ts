import { resolve } from 'node:path';
import { unescape } from 'node:querystring';
import { splitSpec } from './names.js';

/** The files in the part of Yarn's `patch:` that follows `#`, without flags such as `optional!`. */
export function patchPaths(selector: string): string[] {
  // Yarn 2 and 3 wrote the flag as a tilde.
  return selector.split('&').map((path) => path.slice(path.lastIndexOf('!') + 1).replace(/^~(?=builtin<)/, ''));
}

/** Yarn's `patch:<name>@<range>#<files>`, as a manifest in `dir` asks for it. Patches can be nested. */
export function parsePatchSpec(spec: string, dir: string, top: string): { spec: string; files: string[] } {
  const [, source, selector = ''] = /^patch:([^#]*)#(.*?)(?:::.*)?$/s.exec(spec) ?? [];
  if (source === undefined) return { spec, files: [] };
  const [name, range = ''] = splitSpec(unescape(source));
  const inner = parsePatchSpec(range, dir, top);
  const files = patchPaths(unescape(selector)).map((path) =>
    path.startsWith('~/') ? resolve(top, path.slice(2)) : resolve(dir, path),
  );
  // The patched package may have another name than the dependency.
  const isPlainRange = !/[:@/]/.test(inner.spec.replace(/^npm:/, ''));
  return {
    spec: isPlainRange ? `npm:${name}@${inner.spec.replace(/^npm:/, '') || '*'}` : inner.spec,
    files: [...inner.files, ...files],
  };
}
