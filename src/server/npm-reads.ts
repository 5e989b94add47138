/** What managers read from an npm registry. Every answer is made from signed files. */
import { type Dict, dict, optionalString, own } from '../base/data.js';
import { ANY_REGISTRY, archiveTarget, indexTarget, isName, isVersion, splitSpec } from '../base/npm/names.js';
import { type Packument, parsePackument, pickVersion } from '../base/npm/packument.js';
import { attestationsOf } from '../guard/requirements.js';
import { attestationPath } from '../publisher/ecosystems/contract.js';
import type { TargetFile } from '../tuf/metadata.js';
import { cacheControl, type Call, queryOf, type Route } from './call.js';
import { findPackages, signedIndex } from './catalog.js';
import { json, JSON_TYPE, notFound, type Reply, Resource } from './respond.js';

export const NAME = '(?<name>(?:@[^/]+/)?[^/@][^/]*)';
export const at = (pattern: string): RegExp => new RegExp(`^${pattern}$`);

const ABBREVIATED = 'application/vnd.npm.install-v1+json';
/** What npm's registry leaves in an abbreviated entry. */
const TO_INSTALL = [
  ...['name', 'version', 'deprecated', 'dist', 'bin', 'directories', 'engines', 'funding', 'cpu', 'os', 'libc'],
  ...['dependencies', 'optionalDependencies', 'devDependencies', 'bundleDependencies', 'acceptDependencies'],
  ...['peerDependencies', 'peerDependenciesMeta', '_hasShrinkwrap', 'hasInstallScript'],
  // Managers also read these. Without its scripts, Yarn does not see that a package needs node-gyp.
  ...['scripts', 'dependenciesMeta', 'bundledDependencies'],
];
const ATTESTATIONS = '-/npm/v1/attestations/';
const SEARCH_RESULTS = 250;

export function nameIn({ params: { name = '' } }: Call): string {
  if (isName(name)) return name;
  throw notFound();
}

function abbreviated({ name, versions, time, 'dist-tags': tags }: Packument): Dict {
  const short = Object.entries(versions).map(([version, entry]) => [
    version,
    Object.fromEntries(TO_INSTALL.map((field) => [field, entry[field]])),
  ]);
  // With the times, a manager that holds back young versions need not ask again.
  return { name, modified: dict(time).modified, 'dist-tags': tags, time, versions: Object.fromEntries(short) };
}

/** `npm view` and others take these from the top of an index, where a registry repeats those of the latest version. */
function summaryOf({ versions, 'dist-tags': { latest = '' } }: Packument): Dict {
  const { description, keywords, homepage, repository, bugs, author, license } = dict(own(versions, latest));
  return { description, keywords, homepage, repository, bugs, author, license };
}

/** The signed index with this server's URLs. Its hash is the `_rev` that managers send back with a change. */
async function packument(call: Call, isAbbreviated = false): Promise<Resource> {
  const { site, url } = call;
  const name = nameIn(call);
  const state = await site.state();
  const path = indexTarget(name);
  const file = (await state.find(path))?.file;
  const render = async (): Promise<Resource | undefined> => {
    const signed = file && (await state.readTarget(path, file));
    const local = signed
      ?.toString()
      .replaceAll(`"url":"${ANY_REGISTRY}${ATTESTATIONS}`, () => `"url":"${url}${ATTESTATIONS}`);
    const bytes = local === undefined ? undefined : Buffer.from(local);
    const index = bytes && parsePackument(site.ecosystem.plainIndex?.(bytes, url) ?? bytes, name);
    if (!file || !index || Object.keys(index.versions).length === 0) return undefined;
    const shown = isAbbreviated
      ? abbreviated(index)
      : { ...summaryOf(index), ...index, _id: name, _rev: file.hashes.sha256 };
    return new Resource(Buffer.from(JSON.stringify(shown)), isAbbreviated ? ABBREVIATED : JSON_TYPE);
  };
  const key = `${site.id} index ${name} ${file?.hashes.sha256} ${url} ${isAbbreviated}`;
  const resource = await site.cache.get(key, 0, render);
  if (!resource) throw notFound(name);
  return resource;
}

const parsed = async (call: Call): Promise<Packument> =>
  JSON.parse((await packument(call)).bytes.toString()) as Packument;

async function index(call: Call): Promise<Reply> {
  // A manager that is about to edit the index needs all of it, with its revision.
  const isAbbreviated = (call.request.headers.accept ?? '').includes(ABBREVIATED) && !queryOf(call).has('write');
  return {
    resource: await packument(call, isAbbreviated),
    cache: cacheControl(call, false),
    headers: { vary: 'Accept' },
  };
}

/** By version, dist-tag or range. */
async function version(call: Call): Promise<Reply> {
  const [whole, wanted = ''] = [await parsed(call), call.params.wanted];
  const entry = own(whole.versions, pickVersion(whole, wanted) ?? '');
  if (!entry) throw notFound(`${whole.name}@${wanted}`);
  return { ...json(entry), cache: cacheControl(call, false) };
}

/** What a Sigstore bundle's statement is about. Undefined for any other document. */
export function predicateOf(bundle: Uint8Array): string | undefined {
  try {
    const { payload } = dict(dict(JSON.parse(Buffer.from(bundle).toString())).dsseEnvelope);
    return optionalString(
      dict(JSON.parse(Buffer.from(optionalString(payload) ?? '', 'base64').toString())).predicateType,
    );
  } catch {
    return undefined;
  }
}

/** The field of `dist` by which managers know to ask for a version's attestations. */
export function attestationsField(name: string, version: string, predicateType: string): Dict {
  return { url: `${ANY_REGISTRY}${ATTESTATIONS}${name.replace('/', '%2f')}@${version}`, provenance: { predicateType } };
}

async function attestations(call: Call): Promise<Reply> {
  const { site, params } = call;
  const [name, wanted = ''] = splitSpec(params.spec ?? '');
  const path = isName(name) && isVersion(wanted) ? archiveTarget(name, wanted) : undefined;
  const file: TargetFile | undefined = path === undefined ? undefined : (await (await site.state()).find(path))?.file;
  const found: Dict[] = [];
  for (const { hashes } of file && path ? attestationsOf({ ...file, path, role: '', chain: [] }).values() : []) {
    const bytes = await site.reader.read(attestationPath(site.ecosystem, hashes.sha256 ?? ''));
    const predicateType = bytes && predicateOf(bytes);
    if (predicateType) found.push({ predicateType, bundle: JSON.parse(bytes.toString()) });
  }
  if (found.length === 0) throw notFound(`An attestation of ${params.spec}`);
  return { ...json({ attestations: found }), cache: cacheControl(call, false) };
}

/** By name alone, so that a query reads no more indexes than it returns. */
async function search(call: Call): Promise<Reply> {
  const [{ site }, query] = [call, queryOf(call)];
  const whole = (name: string, usual: number): number =>
    /^\d+$/.test(query.get(name) ?? '') ? Number(query.get(name)) : usual;
  const [names, from] = [await findPackages(site, query.get('text') ?? ''), whole('from', 0)];
  const objects: Dict[] = [];
  for (const name of names.slice(from, from + Math.min(whole('size', 20), SEARCH_RESULTS))) {
    const found = await signedIndex(site, name);
    const version = found?.['dist-tags'].latest;
    if (!found || version === undefined) continue;
    const { description, keywords = [] } = summaryOf(found);
    const entry = { name, version, description, keywords, date: dict(found.time)[version], links: {}, maintainers: [] };
    objects.push({ package: entry, score: { final: 1, detail: {} }, searchScore: 1 });
  }
  return json({ objects, total: names.length, time: new Date() });
}

/** `npm publish --provenance` asks this before it signs a new package. */
const visibility = (call: Call): Promise<Reply> =>
  Promise.resolve(json({ public: call.site.config.read === 'public' }));

export const NPM_READS: readonly Route[] = [
  { name: 'packument', method: 'GET', path: at(`${NAME}(?:/|/index\\.json)?`), read: index },
  { name: 'version', method: 'GET', path: at(`(?!-/)${NAME}/(?<wanted>[^/]+)`), read: version },
  { name: 'ping', method: 'GET', path: at('-/ping'), read: () => Promise.resolve(json({})) },
  {
    name: 'whoami',
    method: 'GET',
    path: at('-/whoami'),
    read: async (call) => json({ username: (await call.identify()).subject }),
  },
  {
    name: 'tags',
    method: 'GET',
    path: at(`-/package/${NAME}/dist-tags`),
    read: async (call) => json((await parsed(call))['dist-tags']),
  },
  { name: 'visibility', method: 'GET', path: at('-/package/.+/visibility'), read: visibility },
  { name: 'attestations', method: 'GET', path: at(`${ATTESTATIONS}(?<spec>.+)`), read: attestations },
  { name: 'search', method: 'GET', path: at('-/v1/search'), read: search },
];
