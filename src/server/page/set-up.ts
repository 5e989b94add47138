/** What a project has to run and write to use this repository. */
import { scopeOf } from '../../base/npm/names.js';
import { originOf } from '../../base/npm/origin.js';
import { sameJson } from '../../base/sorted-json.js';
import { pinOf, readRoot } from '../../project/pins.js';
import { damaged, metadataPath, type State } from '../../publisher/storage/published-state.js';
import type { Call } from '../call.js';
import { findPackages, signedIndex } from '../catalog.js';
import { copyable, type Markup, tags } from './markup.js';

const MOST_SCOPES = 50;
/** Those that need no quotes in a shell, and that `protect --scope` takes. */
const PLAIN_SCOPE = /^@[\w-][\w.-]*$/;

/** Pins the newest root, so that a new project never trusts a key that was rotated out. */
async function protectCommand({ site, url }: Call, { parts: { root } }: State): Promise<string> {
  const path = metadataPath(site.ecosystem, 'root', root.version);
  const file = readRoot((await site.reader.read(path)) ?? Buffer.alloc(0), path);
  if (!sameJson(file.envelope.signed, root)) throw damaged(`${path} is not what was published.`);
  const quoted = /^[\w:/.-]+$/.test(url) ? url : `'${url.replaceAll("'", '%27')}'`;
  const version = root.version > 1 ? ` --root-version ${root.version}` : '';
  return `tufguard protect ${quoted} --pin sha256:${pinOf(file).hashes.sha256}${version}`;
}

/** The scopes that are delegated or published here. A mirror has only some packages of a public scope, so that is none. */
async function ownScopes({ site }: Call, state: State, names: readonly string[]): Promise<string[]> {
  const scopes = new Set(state.roles().flatMap(({ grant }) => grant.paths?.map((path) => scopeOf(path) ?? '') ?? []));
  const samples = new Map(names.map((name) => [scopeOf(name) ?? '', name]));
  for (const [scope, name] of [...samples].filter(([scope]) => scope !== '').slice(0, MOST_SCOPES)) {
    const index = await signedIndex(site, name);
    const isFromNpm = Object.values(index?.versions ?? {}).some(({ dist }) => dist.signatures);
    if (!originOf(index) && !isFromNpm) scopes.add(scope);
  }
  return [...scopes].filter((scope) => PLAIN_SCOPE.test(scope)).sort();
}

export async function setUp(call: Call, state: State): Promise<Markup> {
  const { site, url } = call;
  const command = await protectCommand(call, state);
  const caveat = tags`<p><small>Run it in the project, and commit what it writes. Whoever controls this server controls this page, so confirm the pin with the registry's owner.</small></p>`;
  if (site.ecosystem.name !== 'npm') return tags`<h2>Protect a project</h2>${copyable(command)}${caveat}`;

  // Only a registry with an upstream has every package, and so can stand in for the default one.
  const names = site.uplink ? [] : await findPackages(site, '');
  const own = site.uplink ? [] : await ownScopes(call, state, names);
  const hasOthers = names.some((name) => !own.includes(scopeOf(name) ?? ''));
  const scopes = site.uplink || hasOthers || own.length > 0 ? own : ['@your-scope'];
  const scoped = copyable(command + scopes.map((scope) => ` --scope ${scope}`).join(''));
  const only = tags`<p>${scopes.length > 0 ? 'The other packages here' : 'The packages here'} need this to be the project's default registry. <b>Packages that are not here then cannot be installed.</b></p>${copyable(command)}`;
  const routes = scopes.length > 0 ? scopes.map((scope) => `${scope}:registry=${url}`) : [`registry=${url}`];
  const use = site.config.read === 'token' ? 'Installing and publishing need' : 'Publishing needs';
  return tags`<h2>Protect a project</h2>
${site.uplink || scopes.length > 0 ? scoped : ''}${hasOthers ? only : ''}${caveat}
<h2>.npmrc</h2>
${copyable([...routes, `${url.replace(/^https?:/, '')}:_authToken=<token>`].join('\n'))}
<p><small>${use} a token from the registry's owner. Keep the token's line in <code>~/.npmrc</code>, outside the project.</small></p>`;
}
