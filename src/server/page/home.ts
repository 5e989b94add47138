import { count } from '../../base/terminal.js';
import type { State } from '../../publisher/storage/published-state.js';
import { isDue } from '../../publisher/storage/settings.js';
import { describeRoles, type RoleInfo } from '../../publisher/upkeep/describe.js';
import { type Call, queryOf, type Route } from '../call.js';
import { findPackages } from '../catalog.js';
import { recentReleases } from '../history.js';
import type { Reply } from '../respond.js';
import { ago, linkTo, type Markup, page, paged, span, table, tags } from './markup.js';
import { setUp } from './set-up.js';

const PACKAGES_SHOWN = 60;

function roleItem(state: State, role: RoleInfo, now: Date): Markup {
  const { name, version, expires, keyids, threshold, bins, paths = [], delegates } = role;
  const left = Date.parse(expires ?? '') - now.getTime();
  const urgency = left <= 0 ? 'expired' : expires && isDue(now, state.settings, name, expires) ? 'due' : '';
  const time = expires
    ? tags`<time class="${urgency}" datetime="${expires}" title="${expires}">${left > 0 ? `${span(left)} left` : `expired ${span(-left)} ago`}</time>`
    : tags`<span class="soft">not signed yet</span>`;
  const facts = [
    version && `version ${version}`,
    `${threshold} of ${count(keyids.length, 'key')}`,
    bins && count(bins, 'bin'),
    paths.join(', '),
  ];
  const below = delegates.length > 0 ? tags`<ul>${delegates.map((child) => roleItem(state, child, now))}</ul>` : '';
  return tags`<li><div class="role"><span><b>${name}</b><small>${facts.filter(Boolean).join(' · ')}</small></span>${time}</div>${below}</li>`;
}

async function packages(call: Call, query: URLSearchParams): Promise<Markup> {
  const text = query.get('q') ?? '';
  const found = await findPackages(call.site, text);
  const [shown, more] = paged(found, query, PACKAGES_SHOWN);
  return tags`<h2>Packages</h2>
<form role="search"><input type="search" name="q" value="${text}" aria-label="Package name" placeholder="Package name"><button>Search</button></form>
<p><small>${count(found.length, 'package')}${text ? ' found' : ''}</small></p>
<ul id="packages">${shown.map((name) => tags`<li>${linkTo(call.url, name)}</li>`)}</ul>${more}`;
}

async function home(call: Call): Promise<Reply> {
  const [{ site, url }, query] = [call, queryOf(call)];
  const list = await packages(call, query);
  if (query.has('q') || query.has('from')) {
    return page(url, tags`<h1>Signed package registry</h1><p><a href="${url}">${url}</a></p>${list}`);
  }
  const [state, recent, now] = [await site.state(), await recentReleases(site.reader), new Date()];
  const rows = recent.map(({ release, subject, time }) => [
    release ? linkTo(url, release.name, `${release.name}@${release.version}`) : '',
    subject,
    ago(time),
  ]);
  const none = tags`<p class="soft">Nothing has been published through this server yet.</p>`;
  return page(
    url,
    tags`<h1>Signed package registry</h1>
<p class="soft">${url}</p>
${await setUp(call, state)}
${list}
<h2>Roles</h2>
<ul id="roles">${describeRoles(state).map((role) => roleItem(state, role, now))}</ul>
<h2>Recent releases</h2>
${rows.length > 0 ? table('recent', ['Release', 'By', 'When'], rows) : none}`,
  );
}

export const HOME_PAGE: Route = { name: 'page', method: 'GET', path: /^$/, read: home };
