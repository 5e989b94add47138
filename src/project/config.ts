import { statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { dict } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { exactly, readData } from '../base/text.js';
import { normalizeRegistry } from '../base/urls.js';
import { RC_FILES } from './places.js';
import { type Config, parseConfig, type RepositoryConfig } from './schema.js';
import { parseYaml } from './yaml.js';

/** A file that holds configuration, and where in it. */
export interface ConfigSource {
  readonly file: string;
  readonly path: readonly string[];
  readonly config: Config;
}

const COMPOSER_PATH = ['extra', 'tufguard'];
const PLACES: [name: string, path: string[]][] = [
  ['package.json', ['tufguard']],
  ['composer.json', COMPOSER_PATH],
  ...RC_FILES.map((name): [string, string[]] => [name, []]),
];

/** The name of the manifest that Composer would use in a folder. COMPOSER may name another than composer.json. */
export function composerManifestIn(dir: string): string {
  const file = resolve(dir, process.env.COMPOSER?.trim() || 'composer.json');
  return dirname(file) === resolve(dir) && statSync(file, { throwIfNoEntry: false })?.isFile()
    ? basename(file)
    : 'composer.json';
}

export function configSourcesIn(dir: string): ConfigSource[] {
  const other = join(dir, composerManifestIn(dir));
  // One without settings of its own is still held to those in composer.json.
  const hasOwn = basename(other) !== 'composer.json' && dict(dict(readData(other)).extra).tufguard !== undefined;
  return PLACES.flatMap(([name, path]) => {
    const file = path === COMPOSER_PATH && hasOwn ? other : join(dir, name);
    const data = readData(file, path.length > 0 ? JSON.parse : (text) => parseYaml(text) ?? {});
    const value = path.reduce((parent, key) => dict(parent)[key], data);
    return value === undefined ? [] : [{ file, path, config: parseConfig(exactly(value, file), file) }];
  });
}

/** Joins the files of one directory, such as package.json and composer.json, and normalises the registry URLs. */
export function mergeConfig(sources: readonly ConfigSource[]): Config {
  const conflict = (what: string): TufguardError =>
    new TufguardError('CONFIG_INVALID', `${sources.map(({ file }) => file).join(' and ')}: ${what} is set twice.`, {
      hint: 'Keep one of the two.',
    });
  const single = <K extends 'level' | 'unprotected' | 'minimumAge'>(key: K): Config[K] => {
    const values = new Set(sources.flatMap(({ config }) => config[key] ?? []));
    if (values.size > 1) throw conflict(`"${key}"`);
    return [...values][0];
  };
  const repositories: Record<string, RepositoryConfig> = {};
  const covered = new Set<string>();
  for (const [written, repository] of sources.flatMap(({ config }) => Object.entries(config.repositories ?? {}))) {
    const url = normalizeRegistry(written);
    if (url in repositories) throw conflict(`the repository ${url}`);
    repositories[url] = repository;
    for (const names of new Set(repository.covers)) {
      if (covered.has(names)) throw conflict(`the repository that covers "${names}"`);
      covered.add(names);
    }
  }
  const policy = sources.flatMap(({ config }) => config.policy ?? []);
  const minimumAge = single('minimumAge');
  return {
    repositories,
    policy,
    level: single('level'),
    unprotected: single('unprotected'),
    ...(minimumAge && { minimumAge }),
  };
}
