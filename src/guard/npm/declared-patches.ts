import { existsSync, readdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { unescape } from 'node:querystring';
import { dict, stringEntries } from '../../base/data.js';
import { readIfPresent } from '../../base/files.js';
import { splitSpec } from '../../base/npm/names.js';
import { readData } from '../../base/text.js';
import { parseYaml } from '../../project/yaml.js';
import type { Declaration } from './manifests.js';

/** The files that Yarn 4's built-in patches write. Those patches are inside Yarn, where we cannot read them. */
export const YARN_PATCHES: Readonly<Record<string, RegExp>> = {
  fsevents: /^(fsevents|vfs)\.js$/,
  resolve: /^lib\/normalize-options\.js$/,
  typescript: /^lib\/_?(ts|typ)[\w.]+\.(js|d\.ts)$/,
};

/** The project's patches, for pnpm, Bun, Yarn and patch-package. Each comes with its package's name. */
export function declaredPatches(
  dirs: readonly string[],
  declarations: readonly Declaration[],
): (readonly [name: string, text: string])[] {
  const [top = '.'] = dirs;
  const manifest = dict(readData(join(top, 'package.json')));
  const listed = [manifest, dict(manifest.pnpm), dict(readData(join(top, 'pnpm-workspace.yaml'), parseYaml))]
    .flatMap(({ patchedDependencies }) => stringEntries(patchedDependencies))
    .map(([spec, file]) => [splitSpec(spec)[0], resolve(top, file)] as const);
  const inSpecs = declarations.flatMap(({ spec, dir }) => {
    const [, source, files = ''] = /^patch:([^#]*)#([^:]*)/.exec(spec) ?? [];
    if (source === undefined) return [];
    const pathOf = (file: string): string => (file.startsWith('~/') ? join(top, file.slice(2)) : resolve(dir, file));
    return files
      .split('&')
      .map((file) => [splitSpec(unescape(source))[0], pathOf(unescape(file).replace(/^optional!/, ''))] as const);
  });
  // patch-package names a file [parent++]@scope+name+version[+order].patch.
  const byFileName = dirs.flatMap((dir) =>
    (existsSync(join(dir, 'patches/.')) ? readdirSync(join(dir, 'patches')).sort() : []).flatMap((file) => {
      const name = /((?:@[^+]+\+)?[^+]+)\+\d.*\.patch$/.exec(file.split('++').at(-1) ?? '')?.[1];
      return name === undefined ? [] : [[name.replace('+', '/'), join(dir, 'patches', file)] as const];
    }),
  );
  const all = new Map([...listed, ...inSpecs, ...byFileName].map((patch) => [patch.join(' '), patch]));
  return [...all.values()].flatMap(([name, file]) => {
    const text = readIfPresent(file)?.toString('latin1');
    return text === undefined ? [] : [[name, text] as const];
  });
}
