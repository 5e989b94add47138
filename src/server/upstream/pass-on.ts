/** Questions that upstream answers: audits, searches and attestations. None of them carries one of our names there. */
import { type Dict, dict, isDict, memo, optionalString } from '../../base/data.js';
import { undefinedIfMissing } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { isName, isVersion, registrySpec, splitSpec } from '../../base/npm/names.js';
import { type Call, readJson, type Route } from '../call.js';
import { badRequest, json, notFound, type Reply, Resource } from '../respond.js';
import { unreachable } from './source.js';
import type { Uplink } from './uplink.js';

/** The reader's own headers, its token among them, stay here. */
async function ask({ fetcher, source }: Uplink, { address }: Call, path: string, body?: unknown): Promise<unknown> {
  fetcher.rate.take(address);
  const options = { maxBytes: LIMITS.attestationBytes, json: body, headers: { accept: 'application/json' } };
  const answer = source.http.bytes(source.url + path, options).catch(undefinedIfMissing);
  // Audits fail while installs work, so this is not upstream's health.
  const bytes = await answer.catch((cause) => Promise.reject(unreachable(cause)));
  if (!bytes) throw notFound();
  return JSON.parse(bytes.toString()) as unknown;
}

function ownership({ names }: Uplink, { site }: Call): (name: string) => Promise<boolean> {
  const [state, known] = [site.state(), new Map<string, Promise<boolean>>()];
  return (name) => memo(known, name, async () => isName(name) && names.isOurs(await state, name));
}

async function bulkAudit(uplink: Uplink, call: Call): Promise<Reply> {
  const isOurs = ownership(uplink, call);
  const asked: [string, unknown][] = [];
  for (const entry of Object.entries(dict(await readJson(call)))) if (!(await isOurs(entry[0]))) asked.push(entry);
  return json(
    asked.length === 0 ? {} : await ask(uplink, call, '-/npm/v1/security/advisories/bulk', Object.fromEntries(asked)),
  );
}

/** The older audit sends the whole tree. Our packages stay in it, for what they depend on, under made-up names. */
async function treeAudit(uplink: Uplink, call: Call): Promise<Reply> {
  const isOurs = ownership(uplink, call);
  const standIns = new Map<string, string>();
  const publicName = async (name: string): Promise<string> =>
    (await isOurs(name)) ? memo(standIns, name, () => `_private-${standIns.size + 1}`) : name;
  const rebuilt = async (node: Dict, depth: number): Promise<Dict> => {
    if (depth > 4 * LIMITS.nesting) throw badRequest('The tree is too deep.');
    const [requires, dependencies]: [[string, unknown][], [string, Dict][]] = [[], []];
    const publicSpec = async (name: string, spec: unknown): Promise<unknown> => {
      const target = typeof spec === 'string' ? registrySpec(name, spec)?.name : undefined;
      return target === undefined || (target !== name && (await isOurs(target))) ? '0.0.0' : spec;
    };
    for (const [name, spec] of Object.entries(dict(node.requires)))
      requires.push([await publicName(name), await publicSpec(name, spec)]);
    for (const [name, child] of Object.entries(dict(node.dependencies))) {
      const version = await publicSpec(name, dict(child).version);
      dependencies.push([await publicName(name), { ...(await rebuilt(dict(child), depth + 1)), version }]);
    }
    return {
      dev: node.dev,
      optional: node.optional,
      requires: Object.fromEntries(requires),
      dependencies: Object.fromEntries(dependencies),
    };
  };
  const tree = {
    name: 'project',
    version: '0.0.0',
    ...(await rebuilt(dict(await readJson(call)), 0)),
    install: [],
    remove: [],
    metadata: {},
  };
  const answer = JSON.stringify(await ask(uplink, call, `-/npm/v1/security/${call.params.kind}`, tree));
  const real = new Map([...standIns].map(([name, standIn]) => [standIn, name]));
  return json(JSON.parse(answer.replace(/_private-\d+/g, (standIn) => real.get(standIn) ?? standIn)));
}

async function attestations(uplink: Uplink, call: Call, local: Local): Promise<Reply> {
  const [name, version = ''] = splitSpec(call.params.id ?? '');
  if (!isName(name) || !isVersion(version)) throw notFound();
  if (await ownership(uplink, call)(name)) return (await local()) ?? Promise.reject(notFound());
  return json(await ask(uplink, call, `-/npm/v1/attestations/${name.replace('/', '%2f')}@${version}`));
}

/** Our own packages come first. Upstream's namesakes of them are left out. */
async function search(uplink: Uplink, call: Call, local: Local): Promise<Reply> {
  const isOurs = ownership(uplink, call);
  const query = new URL(call.request.url ?? '', 'http://host').searchParams;
  const words = query
    .getAll('text')
    .join(' ')
    .replace(/\bscope:@?/g, '@')
    .split(/[\s,"]+/)
    .slice(0, 64);
  const objectsIn = (answer: unknown): Dict[] => [dict(answer).objects].flat().filter(isDict);
  const nameOf = (object: Dict): string => optionalString(dict(object.package).name) ?? '';
  const objects: Dict[] = [];
  const here = await local();
  for (const object of objectsIn(here?.resource instanceof Resource && JSON.parse(here.resource.bytes.toString())))
    if (await isOurs(nameOf(object))) objects.push(object);
  let isPrivate = words.length === 64;
  for (const word of words)
    isPrivate ||= await isOurs(/^@[^/]+\/?$/.test(word) ? `${word.replace('/', '')}/any` : splitSpec(word)[0]);
  const answer = isPrivate ? {} : dict(await ask(uplink, call, `-/v1/search?${query.toString()}`));
  const total = objects.length + (Number(answer.total) || 0);
  for (const object of objectsIn(answer)) if (!(await isOurs(nameOf(object)))) objects.push(object);
  return json({ objects, total, time: new Date().toISOString() });
}

interface PassedOn extends Pick<Route, 'name' | 'method' | 'path'> {
  readonly answer: (uplink: Uplink, call: Call, local: Local) => Promise<Reply>;
}

/** The answer of the ordinary route for the same request, if there is one. */
type Local = () => Promise<Reply> | undefined;

export const PASSED_ON: readonly PassedOn[] = [
  { name: 'audit', method: 'POST', path: /^-\/npm\/v1\/security\/advisories\/bulk$/, answer: bulkAudit },
  { name: 'audit', method: 'POST', path: /^-\/npm\/v1\/security\/(?<kind>audits(\/quick)?)$/, answer: treeAudit },
  { name: 'attestations', method: 'GET', path: /^-\/npm\/v1\/attestations\/(?<id>.+)$/, answer: attestations },
  {
    name: 'keys',
    method: 'GET',
    path: /^-\/npm\/v1\/keys$/,
    answer: async (uplink, call) => json(await ask(uplink, call, '-/npm/v1/keys')),
  },
  { name: 'search', method: 'GET', path: /^-\/v1\/search$/, answer: search },
];
