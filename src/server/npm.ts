/** What managers write to an npm registry. */
import semver from 'semver';
import { type Dict, dict, isDict, optionalString, own, stringEntries } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { archiveTarget, indexTarget, parseArchiveTarget } from '../base/npm/names.js';
import { type Packument, parsePackument } from '../base/npm/packument.js';
import type { PackageChange } from '../publisher/asked/changes.js';
import { blobOf } from '../publisher/asked/content.js';
import { storedPath } from '../publisher/ecosystems/contract.js';
import { readRelease } from '../publisher/ecosystems/npm/tarball.js';
import { digestOf } from '../tuf/hashes.js';
import { authorize, tokenIn } from './access.js';
import type { Call, Route, WriteCall } from './call.js';
import { signedIndex } from './catalog.js';
import { entryFor } from './history.js';
import { at, attestationsField, NAME, nameIn, NPM_READS, predicateOf } from './npm-reads.js';
import { badRequest, json, notFound, type Reply } from './respond.js';

const DEPRECATION_CHARACTERS = 4096;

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
  const attached = (isBundle: boolean): string[] =>
    Object.entries(dict(body._attachments))
      .filter(([file]) => file.endsWith('.sigstore') === isBundle)
      .map(([, item]) => optionalString(dict(item).data) ?? '');
  const [archive, ...others] = attached(false).map(call.decode);
  const [bundle] = attached(true).map((text) => Buffer.from(text));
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
  const tags = stringEntries(body['dist-tags']).map(([tag]) => tag);
  const signed = await (await call.site.state()).find(archiveTarget(name, version));
  if (signed?.file.hashes.sha256 === blob.sha256) return publishAgain(call, version, tags);
  const attestations = bundle && { sigstore: await blobOf(bundle) };
  const predicate = bundle && predicateOf(bundle);
  const dist = {
    ...dict(release.manifest.dist),
    attestations: predicate && attestationsField(name, version, predicate),
  };
  const entry = { ...release.manifest, dist };
  return apply(call, [{ ...release, manifest: entry, tags: tags.length > 0 ? tags : undefined, attestations }], 201);
}

/** The same bytes under another tag move that tag. A manager also sends them again when it loses an answer. */
async function publishAgain(call: WriteCall, version: string, tags: readonly string[]): Promise<Reply> {
  const name = nameIn(call);
  const present = (await signedIndex(call.site, name))?.['dist-tags'];
  const first = (await entryFor(call.site.reader, 'add', `${name}@${version}`))?.release?.tags;
  const elsewhere = tags.filter((tag) => (own(present, tag) ?? version) !== version);
  // That must not take a tag back from a later release.
  const staying = elsewhere.filter(
    (tag) => first?.includes(tag) ?? semver.gt(own(present, tag) ?? version, version, true),
  );
  const notice = staying.map((tag) => `"${tag}" stays at ${own(present, tag)}`).join(', ');
  const hint = `To move it, run "npm dist-tag add ${name}@${version} <tag>".`;
  // With no record of the first time, a repeat cannot be told from a wish to move the tag.
  if (notice && !first)
    throw new TufguardError('VERSION_EXISTS', `${name}@${version} is there already, and ${notice}.`, { hint });
  const moving = tags.filter((tag) => own(present, tag) !== version && !staying.includes(tag));
  const reply = await apply(
    call,
    moving.map((tag) => ({ type: 'tag', name, tag, version })),
  );
  return notice
    ? { ...reply, headers: { 'npm-notice': `${name}@${version} was published before, and ${notice}. ${hint}` } }
    : reply;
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

/** npm's trusted publishing trades a CI job's token for the registry's. Here the job's own token serves as that. */
function exchange(call: WriteCall): Promise<Reply> {
  authorize(call.caller, call.site.ecosystem, [indexTarget(nameIn(call))]);
  return Promise.resolve(json({ token: tokenIn(call.request.headers.authorization) }, 201));
}

function noLogin(): never {
  const hint = 'Get a token from "tufguard token create", and set it as _authToken. "tufguard token revoke" ends it.';
  throw new TufguardError('FORBIDDEN', 'This registry has no accounts to log in to or out of.', { hint });
}

const TAG = at(`-/package/${NAME}/dist-tags/(?<tag>[^/]+)`);

export const NPM_ROUTES: readonly Route[] = [
  ...NPM_READS,
  { name: 'login', method: 'PUT', path: at('-/user/org\\.couchdb\\.user:.+'), read: noLogin },
  { name: 'login', method: 'DELETE', path: at('-/user/token/.+'), read: noLogin },
  { name: 'tag', method: 'POST', path: TAG, write: tag },
  { name: 'tag', method: 'PUT', path: TAG, write: tag },
  { name: 'tag', method: 'DELETE', path: TAG, write: tag },
  { name: 'publish', method: 'PUT', path: at(NAME), write: put },
  { name: 'unpublish', method: 'PUT', path: at(`${NAME}/-rev/(?<rev>[^/]+)`), write: put },
  { name: 'unpublish', method: 'DELETE', path: at(`${NAME}/-rev/(?<rev>[^/]+)`), write: removePackage },
  { name: 'unpublish', method: 'DELETE', path: at('(?<path>.+\\.tgz)/-rev/[^/]+'), write: removeArchive },
  { name: 'oidc', method: 'POST', path: at(`-/npm/v1/oidc/token/exchange/package/${NAME}`), write: exchange },
];
