/** Keeps Biome, `deno fmt` and `deno lint` away from the hook. They heed neither ESLint's comments nor Prettier's. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { readText } from '../base/text.js';
import type { ManagerName } from '../install/manager.js';
import { EXTENSION } from '../managers/npm/extension.js';
import { getJson, pruneJson, setJson } from '../project/edit-json.js';
import type { Edits } from '../project/edit.js';
import { HOOK_DIR } from '../project/places.js';

const BIOME_IGNORES_ALL = '{ "root": false, "files": { "includes": ["!**"] } }\n';
const EXCLUDED = '.pki/';

const configOf = (dir: string, tool: string): string | undefined =>
  [`${tool}.json`, `${tool}.jsonc`].find((file) => existsSync(join(dir, file)));

function withExclusion(text: string, present: boolean): string {
  const list = getJson(text, ['exclude']) ?? [];
  if (!Array.isArray(list)) return text;
  const at = list.indexOf(EXCLUDED);
  if (present) return at < 0 ? setJson(text, ['exclude', list.length], EXCLUDED) : text;
  return at < 0 ? text : pruneJson(text, ['exclude', at]);
}

export function setFormatterSettings(edits: Edits, dir: string, present: boolean): void {
  const biome = present && configOf(dir, 'biome') ? BIOME_IGNORES_ALL : '';
  edits.text(join(dir, '.pki/biome.json'), (text) => (text === '' || text === BIOME_IGNORES_ALL ? biome : text));
  const deno = configOf(dir, 'deno');
  if (deno) edits.text(join(dir, deno), (text) => withExclusion(text, present));
}

/** Biome's own list is not edited: its form depends on the version, and it may come from a shared configuration. */
function biomeNotes(dir: string): string[] {
  const config = configOf(dir, 'biome');
  if (!config) return [];
  const settings = readText(join(dir, config)) ?? '';
  const loaders = [EXTENSION, '.pnpmfile.cjs'].filter((file) => readText(join(dir, file))?.includes(`${HOOK_DIR}/`));
  // Biome 1 reads no configuration below the top.
  const exposed = [...(/biomejs\.dev\/schemas\/1\./.test(settings) ? ['.pki'] : []), ...loaders].filter(
    (file) => !settings.includes(file),
  );
  return exposed.length > 0
    ? [`Have ${config} ignore ${exposed.join(' and ')}, since reformatting breaks the hook.`]
    : [];
}

/** A deno.json is not made for this, since having one changes where Deno looks for a project. */
const DENO_NOTE = `If you use "deno fmt" or "deno lint", put { "exclude": ["${EXCLUDED}"] } in a deno.json.`;

export const formatterNotes = (dir: string, manager: ManagerName): string[] => [
  ...biomeNotes(dir),
  ...(manager === 'deno' && !configOf(dir, 'deno') ? [DENO_NOTE] : []),
];
