import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import JSON5 from 'json5';
import { parse as parseJsonc } from 'jsonc-parser';
import { type Dict, dict, optionalString, stringEntries } from '../../base/data.js';
import { withoutJsr } from '../../base/npm/jsr.js';
import { splitSpec } from '../../base/npm/names.js';
import { dependenciesOf, type Dependency, DEPENDENCY_FIELDS } from '../../base/npm/packument.js';
import { localPath } from '../../base/npm/sources.js';
import { readData } from '../../base/text.js';
import { readDenoLinks } from '../../lockfiles/deno.js';
import { directoriesUpward } from '../../project/places.js';
import { membersOf, packageWorkspaces, patternsIn } from '../../project/workspaces.js';
import { parseYaml } from '../../project/yaml.js';

export interface Declaration extends Dependency {
  /** What a relative path in `spec` starts from. */
  readonly dir: string;
  /** `substitute`: an override or catalogue entry, which matters only if something depends on the name. */
  readonly kind: 'dependency' | 'substitute' | 'workspace';
}

/** pnpm takes the first that a member has. */
const MANIFESTS: [file: string, parse: (text: string) => unknown][] = [
  ['package.json', JSON.parse],
  ['package.json5', JSON5.parse],
  ['package.yaml', parseYaml],
];

/** The package that an override's key ends in: `a>b@1`, `**` `/@scope/b`, `a/b`. */
function overriddenName(key: string): string {
  const last = key.split(/(?<=[^ |@])>(?!=)/).at(-1) ?? '';
  return /(?:^|\/)((?:@[^/@]+\/)?[^/@]+)(?:@[^/]*)?$/.exec(last)?.[1] ?? last;
}

function overridesIn(value: unknown, parent = ''): [string, string][] {
  return Object.entries(dict(value)).flatMap(([key, spec]): [string, string][] => {
    const name = key === '.' ? parent : overriddenName(key);
    return typeof spec === 'string' ? [[name, spec]] : overridesIn(spec, name);
  });
}

function substitutesIn(settings: Dict): [string, string][] {
  return [
    ...overridesIn(settings.overrides),
    ...overridesIn(settings.resolutions),
    ...[settings.catalog, ...Object.values(dict(settings.catalogs))].flatMap(stringEntries),
    ...Object.values(dict(settings.packageExtensions)).flatMap((extension) =>
      DEPENDENCY_FIELDS.flatMap((field) => stringEntries(dict(extension)[field])),
    ),
  ];
}

/** pnpm locks the runtime of `engines` or `devEngines` as a dependency. */
function runtimesIn(manifest: Dict): Dependency[] {
  return [dict(manifest.engines).runtime, dict(manifest.devEngines).runtime].flat().flatMap((runtime) => {
    const name = optionalString(dict(runtime).name);
    return name === undefined
      ? []
      : [{ name, spec: `runtime:${optionalString(dict(runtime).version)}`, optional: true }];
  });
}

/** The top and its members. Under Yarn 4 a member may have members too. */
function workspaceDirs(top: string, others: readonly unknown[]): Set<string> {
  const has = (dir: string, file: string): boolean => existsSync(join(dir, file));
  const isNested = (has(top, 'yarn.lock') ? directoriesUpward(top) : [top]).some((dir) => has(dir, '.yarnrc.yml'));
  const patterns = [packageWorkspaces(top), ...others].flatMap((list) => patternsIn([list].flat()) ?? []);
  const dirs = new Set([top, ...membersOf(top, patterns, ['package.json', 'deno.json'])]);
  for (const dir of isNested ? dirs : [])
    if (dir !== top)
      for (const member of membersOf(dir, packageWorkspaces(dir) ?? [], ['package.json'])) dirs.add(member);
  return dirs;
}

/** Everything that the project's own manifests ask for: the root's, its workspaces' and its local dependencies'. */
export function readDeclarations(projectDir: string, members: readonly string[] = []): Declaration[] {
  const read = (file: string, parse?: (text: string) => unknown): Dict => dict(readData(file, parse));
  const root = read(join(projectDir, 'package.json'));
  const pnpm = read(join(projectDir, 'pnpm-workspace.yaml'), parseYaml);
  const yarn = read(join(projectDir, '.yarnrc.yml'), parseYaml);
  const denoIn = (dir: string): Dict => ({
    ...read(join(dir, 'deno.jsonc'), parseJsonc),
    ...read(join(dir, 'deno.json'), parseJsonc),
  });

  const declarations: Declaration[] = [root, dict(root.pnpm), dict(root.workspaces), pnpm, yarn]
    .flatMap(substitutesIn)
    .concat(readDenoLinks(projectDir).map(({ name, spec }): [string, string] => [name, spec]))
    .map(([name, spec]) => ({ name, spec, optional: true, dir: projectDir, kind: 'substitute' }));
  const workspaces = new Set([
    ...workspaceDirs(projectDir, [pnpm.packages, denoIn(projectDir).workspace]),
    ...membersOf(projectDir, patternsIn([pnpm.packages].flat()) ?? [], ['package.yaml', 'package.json5']),
    ...members,
  ]);
  const manifestIn = (dir: string): Dict => {
    const found = workspaces.has(dir) ? MANIFESTS.find(([file]) => existsSync(join(dir, file))) : undefined;
    return read(join(dir, found?.[0] ?? 'package.json'), found?.[1]);
  };
  const dirs = new Set(workspaces);
  for (const dir of dirs) {
    const manifest = manifestIn(dir);
    // A member without a name still has a node_modules.
    const name = optionalString(manifest.name) ?? (dir === projectDir ? undefined : '');
    if (name !== undefined && workspaces.has(dir)) {
      const published = optionalString(dict(manifest.publishConfig).directory);
      for (const path of new Set(['.', published ?? '.'])) {
        declarations.push({ name, spec: `link:${path}`, optional: true, dir, kind: 'workspace' });
      }
    }
    const imports = stringEntries(denoIn(dir).imports)
      .filter(([, spec]) => spec.startsWith('npm:'))
      .map(([, spec]) => ({ name: splitSpec(spec.slice(4))[0], spec, optional: false }));
    for (const dependency of [
      ...dependenciesOf(manifest, [...DEPENDENCY_FIELDS, 'devDependencies']),
      ...imports,
      ...runtimesIn(manifest),
    ]) {
      declarations.push({ ...dependency, dir, kind: 'dependency' });
      const spec = withoutJsr(dependency.name, dependency.spec);
      if (spec !== dependency.spec) declarations.push({ ...dependency, spec, optional: true, dir, kind: 'substitute' });
      const path = localPath(dependency.spec, dir);
      if (path !== undefined && statSync(path, { throwIfNoEntry: false })?.isDirectory()) dirs.add(path);
    }
  }
  return declarations;
}
