/** Edits of a project's tufguard configuration, in whichever file and format holds it. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { normalizeRegistry } from '../base/urls.js';
import { isOnlyAnAge } from '../guard/policy.js';
import type { ManagerName } from '../install/manager.js';
import { composerManifestIn, type ConfigSource, configSourcesIn } from '../project/config.js';
import { pruneJson, setJson } from '../project/edit-json.js';
import { setYaml } from '../project/edit-yaml.js';
import type { Edits } from '../project/edit.js';
import type { RepositoryConfig, Rule } from '../project/schema.js';

function keyOf(source: ConfigSource, registry: string): string | undefined {
  return Object.keys(source.config.repositories ?? {}).find((url) => normalizeRegistry(url) === registry);
}

const isJson = ({ file }: ConfigSource, text: string): boolean =>
  file.endsWith('.json') || text.trimStart().startsWith('{');

function setValue(edits: Edits, source: ConfigSource, path: readonly (string | number)[], value: unknown): void {
  edits.text(source.file, (text) => (isJson(source, text) ? setJson : setYaml)(text, [...source.path, ...path], value));
}

function remove(edits: Edits, source: ConfigSource, keys: readonly string[]): void {
  const path = [...source.path, ...keys];
  edits.text(source.file, (text) =>
    isJson(source, text)
      ? pruneJson(text, path).replace(/^\{\}\s*$/, source.path.length > 0 ? '$&' : '')
      : setYaml(text, path, undefined),
  );
}

/** The file that has a registry's entry, or should. */
function sourceFor(dir: string, registry: string, manager?: ManagerName): ConfigSource {
  const sources = configSourcesIn(dir);
  const manifest =
    manager === 'composer'
      ? { file: join(dir, composerManifestIn(dir)), path: ['extra', 'tufguard'] }
      : { file: join(dir, 'package.json'), path: ['tufguard'] };
  const fallback = existsSync(manifest.file) ? manifest : { file: join(dir, '.tufguardrc.json'), path: [] };
  return (
    sources.find((other) => keyOf(other, registry)) ??
    sources.find(({ file, path }) => path.length === 0 || file === manifest.file) ?? { ...fallback, config: {} }
  );
}

/** Sets fields of a repository's entry, or with undefined removes the entry. */
export function writeEntry(
  edits: Edits,
  dir: string,
  manager: ManagerName,
  registry: string,
  fields: RepositoryConfig | undefined,
): void {
  const source = sourceFor(dir, registry, manager);
  const entry = ['repositories', keyOf(source, registry) ?? registry];
  if (!fields) return remove(edits, source, entry);
  for (const [key, value] of Object.entries(fields))
    if (value !== undefined) setValue(edits, source, [...entry, key], value);
}

/** Sets the general `minimumAge`, beside the registry's entry. */
export function setMinimumAge(edits: Edits, dir: string, registry: string, age: string): void {
  setValue(edits, sourceFor(dir, registry), ['minimumAge'], age);
}

/** Appends policy rules, beside the registry's entry. */
export function addRules(edits: Edits, dir: string, registry: string, rules: readonly Rule[]): void {
  const source = sourceFor(dir, registry);
  const { policy } = source.config;
  if (!policy) return setValue(edits, source, ['policy'], rules);
  rules.forEach((rule, i) => setValue(edits, source, ['policy', policy.length + i], rule));
}

/** Undoes `setMinimumAge` and its exceptions, unless the user has written other rules. */
export function removeAges(edits: Edits, dir: string, registry: string): void {
  const source = sourceFor(dir, registry);
  if ((source.config.policy ?? []).every(isOnlyAnAge))
    for (const key of ['policy', 'minimumAge']) remove(edits, source, [key]);
}
