/** The part of npm's registry protocol that publishing and installing use. */
import { type Dict, dict, isDict, optionalString, own, stringEntries } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { archiveTarget, indexTarget, isName, parseArchiveTarget } from '../base/npm/names.js';
import { type Packument, parsePackument } from '../base/npm/packument.js';
import type { PackageChange } from '../publisher/asked/changes.js';
import { blobOf } from '../publisher/asked/content.js';
import { storedPath } from '../publisher/ecosystems/contract.js';
import { readRelease } from '../publisher/ecosystems/npm/tarball.js';
import { digestOf } from '../tuf/hashes.js';
import { authorize, tokenIn } from './access.js';
import { cacheControl, type Call, type Route, type WriteCall } from './call.js';
import { badRequest } from './limits.js';
import { json, JSON_TYPE, notFound, type Reply, Resource } from './respond.js';

const DEPRECATION_CHARACTERS = 4096;

function nameIn({ params: { name = '' } }: Call): string {
  if (isName(name)) return name;
  throw notFound();
}

/** The signed index with this server's URLs. Its hash is the `_rev` that managers send back with a change. */
async function packument(call: Call): Promise<Resource> {
  const { site, url } = call;
  const name = nameIn(call);
  const state = await site.state();
  const path = indexTarget(name);
  const file = (await state.find(path))?.file;
  const render = async (): Promise<Resource | undefined> => {
    const signed = file && (await state.readTarget(path, file));
    const index = signed && parsePackument(site.ecosystem.plainIndex?.(signed, url) ?? signed, name);
    if (!index || Object.keys(index.versions).length === 0) return undefined;
    return new Resource(Buffer.from(JSON.stringify({ ...index, _id: name, _rev: file.hashes.sha256 })), JSON_TYPE);
  };
  const resource = await site.cache.get(`${site.config.name} index ${name} ${file?.hashes.sha256} ${url}`, 0, render);
  if (!resource) throw notFound(name);
  return resource;
}

/**
 * The index that a manager read before it sent its edited copy. Only the difference from that is applied, so a
 * version that was published in between is not taken for one that the manager dropped.
 */
async function indexAt(call: Call, revision: unknown): Promise<Packument> {
  const name = nameIn(call);
  const sha256 = optionalString(revision) ?? '';
  const path = (): string => storedPath(call.site.ecosystem, indexTarget(name), { length: 0, hashes: { sha256 } });
  const bytes = /^[0-9a-f]{64}$/.test(sha256) ? await call.site.storage.read(path()) : undefined;
  if (bytes && digestOf('sha256', bytes) === sha256) return parsePackument(bytes, name);
  const hint = 'Run the command again.';
  throw new TufguardError('CONFLICT', `The request builds on no known revision of ${name}.`, { hint });
}

async function apply(call: WriteCall, changes: readonly PackageChange[], status = 200): Promise<Reply> {
  await call.site.writer.apply(call.caller, changes);
  return json({ ok: true, success: true }, status);
}

/** What is signed comes from the archive itself. The manifest beside it only has to agree on name and version. */
async function publish(call: WriteCall, body: Dict): Promise<Reply> {
  const name = nameIn(call);
  const attached = (isBundle: boolean): Buffer[] =>
    Object.entries(dict(body._attachments))
      .filter(([file]) => file.endsWith('.sigstore') === isBundle)
      .map(([, item]) => Buffer.from(optionalString(dict(item).data) ?? '', isBundle ? 'utf8' : 'base64'));
  const [[archive, ...others], [bundle]] = [attached(false), attached(true)];
  const [[claimed, manifest] = [], ...more] = Object.entries(dict(body.versions));
  if (!archive || others.length + more.length > 0) throw badRequest('A publish holds one version and one archive.');
  await call.bodies.checkUnpacked(archive);
  const release = await readRelease(archive, 'The archive');
  const { version, blob } = release;
  if (release.name !== name || version !== claimed?.replace(/\+.*/, '')) {
    throw badRequest(`The archive holds ${release.name}@${version}, and was sent as ${name}@${claimed}.`);
  }
  if ((dict(dict(manifest).dist).shasum ?? blob.sha1) !== blob.sha1) {
    throw badRequest('The archive does not have the checksum that was sent with it.');
  }
  // A manager sends the same bytes again when it loses an answer. That must not move a tag back.
  const signed = await (await call.site.state()).find(archiveTarget(name, version));
  if (signed?.file.hashes.sha256 === blob.sha256) return json({ ok: true, success: true });
  const tags = stringEntries(body['dist-tags']).map(([tag]) => tag);
  const attestations = bundle && { sigstore: await blobOf(bundle) };
  return apply(call, [{ ...release, tags: tags.length > 0 ? tags : undefined, attestations }], 201);
}

/** `deprecate` sends the index with new messages, and `unpublish` sends it to /-rev/ without some versions. */
async function edit(call: WriteCall, body: Dict): Promise<Reply> {
  const { versions } = body;
  if (!isDict(versions)) throw badRequest('This registry has no owners or stars: tokens say who may publish.');
  const { name, versions: before } = await indexAt(call, call.params.rev ?? body._rev);
  const changes = Object.entries(before).flatMap(([version, { deprecated = '' }]): PackageChange[] => {
    const after = own(versions, version);
    if (after === undefined) return call.params.rev === undefined ? [] : [{ type: 'revoke', name, version }];
    const message = dict(after).deprecated ?? '';
    if (message === deprecated) return [];
    if (typeof message !== 'string' || message.length > DEPRECATION_CHARACTERS) {
      throw badRequest(`A deprecation is a text of at most ${DEPRECATION_CHARACTERS} characters.`);
    }
    return [{ type: 'deprecate', name, range: version, message }];
  });
  return apply(call, changes);
}

function put(call: WriteCall): Promise<Reply> {
  // The writer checks this too. Here it saves unpacking an archive that will be refused.
  authorize(call.caller, call.site.ecosystem, [indexTarget(nameIn(call))]);
  const body = dict(call.body);
  return Object.keys(dict(body._attachments)).length > 0 ? publish(call, body) : edit(call, body);
}

async function removePackage(call: WriteCall): Promise<Reply> {
  const { name, versions } = await indexAt(call, call.params.rev);
  return apply(
    call,
    Object.keys(versions).map((version) => ({ type: 'revoke', name, version })),
  );
}

function removeArchive(call: WriteCall): Promise<Reply> {
  const archive = parseArchiveTarget(call.params.path ?? '');
  if (!archive) throw notFound();
  return apply(call, [{ type: 'revoke', ...archive }]);
}

function tag(call: WriteCall): Promise<Reply> {
  const version = call.request.method === 'DELETE' ? undefined : (optionalString(call.body) ?? '');
  return apply(call, [{ type: 'tag', name: nameIn(call), tag: call.params.tag ?? '', version }]);
}

async function tags(call: Call): Promise<Reply> {
  return json(dict(JSON.parse((await packument(call)).bytes.toString()))['dist-tags']);
}

/** npm's trusted publishing trades a CI job's token for the registry's. Here the job's own token serves as that. */
function exchange(call: WriteCall): Promise<Reply> {
  authorize(call.caller, call.site.ecosystem, [indexTarget(nameIn(call))]);
  return Promise.resolve(json({ token: tokenIn(call.request.headers.authorization) }, 201));
}

const NAME = '(?<name>(?:@[^/]+/)?[^/@][^/]*)';
const at = (pattern: string): RegExp => new RegExp(`^${pattern}$`);
const TAG = at(`-/package/${NAME}/dist-tags/(?<tag>[^/]+)`);

export const NPM_ROUTES: readonly Route[] = [
  {
    name: 'packument',
    method: 'GET',
    path: at(`${NAME}(?:/index\\.json)?`),
    read: async (call) => ({ resource: await packument(call), cache: cacheControl(call, false) }),
  },
  { name: 'ping', method: 'GET', path: at('-/ping'), read: () => Promise.resolve(json({})) },
  {
    name: 'whoami',
    method: 'GET',
    path: at('-/whoami'),
    read: async (call) => json({ username: (await call.identify()).subject }),
  },
  { name: 'tags', method: 'GET', path: at(`-/package/${NAME}/dist-tags`), read: tags },
  { name: 'tag', method: 'PUT', path: TAG, write: tag },
  { name: 'tag', method: 'DELETE', path: TAG, write: tag },
  { name: 'publish', method: 'PUT', path: at(NAME), write: put },
  { name: 'unpublish', method: 'PUT', path: at(`${NAME}/-rev/(?<rev>[^/]+)`), write: put },
  { name: 'unpublish', method: 'DELETE', path: at(`${NAME}/-rev/(?<rev>[^/]+)`), write: removePackage },
  { name: 'unpublish', method: 'DELETE', path: at('(?<path>.+\\.tgz)/-rev/[^/]+'), write: removeArchive },
  { name: 'oidc', method: 'POST', path: at(`-/npm/v1/oidc/token/exchange/package/${NAME}`), write: exchange },
];
