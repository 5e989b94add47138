/** One package: its versions, who signed them, and what is held back and why. */
import semver from 'semver';
import { dict, optionalString, own } from '../../base/data.js';
import { isName, parseArchiveTarget } from '../../base/npm/names.js';
import { advisoriesOn, type Origin, originOf } from '../../base/npm/origin.js';
import type { Packument } from '../../base/npm/packument.js';
import { searchOrder } from '../../publisher/roles/layout.js';
import type { State } from '../../publisher/storage/published-state.js';
import { type Call, queryOf, type Route } from '../call.js';
import { findPackages, revocations, signedIndex } from '../catalog.js';
import { entryFor } from '../history.js';
import { notFound, type Reply } from '../respond.js';
import type { Site } from '../site.js';
import { ago, type Markup, page, paged, PAGES, type Row, span, table, tags } from './markup.js';

const VERSIONS_SHOWN = 50;

interface Package {
  readonly site: Site;
  readonly state: State;
  readonly name: string;
  /** Undefined in a Composer repository. */
  readonly index: Packument | undefined;
  readonly origin: Origin | undefined;
}

const newestFirst = (a: string, b: string): number =>
  semver.valid(a) && semver.valid(b) ? semver.rcompare(a, b) : b.localeCompare(a, 'en', { numeric: true });

/** The version that a target is the archive of, if it is one of this package. */
function versionIn({ name, index }: Package, target: string): string | undefined {
  if (!target.startsWith(`${name}/`)) return undefined;
  return index ? parseArchiveTarget(target)?.version : target.slice(name.length + 1);
}

async function versionsOf(shown: Package): Promise<string[]> {
  const { state, index } = shown;
  if (index) return Object.keys(index.versions);
  const found = new Set<string>();
  for (const role of state.roles()) {
    for (const target of (await state.targetsOf(role)).keys()) found.add(versionIn(shown, target) ?? '');
  }
  return [...found].filter(Boolean);
}

async function versionRow({ site, state, name, index, origin }: Package, version: string): Promise<Row> {
  const target = index ? state.ecosystem.archiveTarget(name, version) : `${name}/${version}`;
  const signers: Markup[] = [];
  for (const role of searchOrder(state.top, target, state.ecosystem.pathMatching)) {
    const keys = role.grant.keyids.map((keyid) => keyid.slice(0, 8)).join(', ');
    if (await state.held(role, target)) signers.push(tags`<div>${role.grant.name} <small>key ${keys}</small></div>`);
  }
  const entry = await entryFor(site.reader, 'add', `${name}@${version}`);
  const deprecated = optionalString(own(index?.versions, version)?.deprecated);
  const notes = [
    ...Object.entries(index?.['dist-tags'] ?? {}).flatMap(([tag, tagged]) => (tagged === version ? tag : [])),
    deprecated && `Deprecated: ${deprecated}`,
    origin?.changed.includes(version) && 'Upstream now states other bytes',
    origin?.removed.includes(version) && 'Upstream has removed it',
  ].flatMap((note) => (note ? tags`<small>${note}</small>` : []));
  return [
    tags`<code>${version}</code>${notes}`,
    signers.length > 0 ? tags`${signers}` : tags`<span class="soft">${origin ? 'not fetched yet' : 'nobody'}</span>`,
    entry?.subject ?? (origin ? 'upstream' : ''),
    ago(own(dict(index?.time), version) ?? entry?.time),
  ];
}

function waitingRows({ origin }: Package): Row[] {
  return Object.entries(origin?.waiting ?? {})
    .sort(([a], [b]) => newestFirst(a, b))
    .map(([version, { published, until }]) => [
      tags`<code>${version}</code>`,
      tags`Too young: it came out ${ago(published)}`,
      tags`<time datetime="${until}" title="${until}">in ${span(Math.max(Date.parse(until) - Date.now(), 0))}</time>`,
    ]);
}

async function revokedRows(shown: Package): Promise<Row[]> {
  const { site, name, origin } = shown;
  const times = new Map<string, string | undefined>();
  for (const version of [...Object.keys(origin?.quarantined ?? {}), ...(origin?.revoked ?? [])])
    times.set(version, undefined);
  for (const [target, time] of await revocations(site)) {
    const version = versionIn(shown, target);
    if (version !== undefined) times.set(version, time);
  }
  const rows: Row[] = [];
  for (const [version, time] of [...times].sort(([a], [b]) => newestFirst(a, b))) {
    const advisories = advisoriesOn(origin?.malware ?? [], version).map(({ id }) => id);
    const subject = (await entryFor(site.reader, 'revoke', `${name}@${version}`))?.subject;
    const why =
      advisories.length > 0 ? `Malware: ${advisories.join(', ')}` : `Withdrawn by ${subject ?? 'a holder of its key'}`;
    rows.push([tags`<code>${version}</code>`, why, ago(time)]);
  }
  return rows;
}

async function packagePage(call: Call): Promise<Reply> {
  const { site, url } = call;
  const [state, name = ''] = [await site.state(), call.params.package];
  const isNpm = site.ecosystem.name === 'npm';
  const index = isNpm && isName(name) ? await signedIndex(site, name) : undefined;
  if (!index && (isNpm || (await findPackages(site, name))[0] !== name)) throw notFound(name);
  const shown = { site, state, name, index, origin: originOf(index) };
  const [some, more] = paged((await versionsOf(shown)).sort(newestFirst), queryOf(call), VERSIONS_SHOWN);
  const versions = await Promise.all(some.map((version) => versionRow(shown, version)));
  const section = (title: string, heads: string[], rows: Row[]): Markup =>
    rows.length > 0 ? tags`<h2>${title}</h2>${table(title.toLowerCase(), heads, rows)}` : tags``;
  const advisories = (shown.origin?.malware ?? []).map(({ id, range }) => [tags`<code>${range}</code>`, id]);
  const description = optionalString(own(index?.versions, index?.['dist-tags'].latest ?? '')?.description);
  return page(
    name,
    tags`<p><a href="${url}">${url}</a></p>
<h1>${name}</h1>
<p class="soft">${description ?? ''}</p>
${section('Malware', ['Versions that are never signed', 'Advisory'], advisories)}
${section('Revoked', ['Version', 'Why', 'When'], await revokedRows(shown))}
${section('Waiting', ['Version', 'Why', 'Passes'], waitingRows(shown))}
${section('Versions', ['Version', 'Signed by', 'Sent by', 'Published'], versions)}${more}`,
  );
}

// Its parameter is not called "name", so that looking at a package never fetches it from upstream.
export const PACKAGE_PAGE: Route = {
  name: 'page',
  method: 'GET',
  path: new RegExp(`^${PAGES}(?<package>.+)$`),
  read: packagePage,
};
