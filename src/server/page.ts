import { createHash } from 'node:crypto';
import { sameJson } from '../base/sorted-json.js';
import { count } from '../base/terminal.js';
import { pinOf, readRoot } from '../project/pins.js';
import { damaged, metadataPath, type State } from '../publisher/storage/published-state.js';
import { isDue } from '../publisher/storage/settings.js';
import { describeRoles, type RoleInfo } from '../publisher/upkeep/describe.js';
import type { Call, Route } from './call.js';
import { type Entry, recentReleases } from './history.js';
import { type Reply, Resource } from './respond.js';

const STYLE = `
:root { color-scheme: light dark; --soft: light-dark(#57606a, #a3adb8); --line: light-dark(#d5dae0, #3a414a) }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 52rem; margin: 2.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; margin: 0 }
h2 { font-size: 1.1rem; margin: 2rem 0 0.5rem }
p { margin: 0.5rem 0 }
small, th, .soft { color: var(--soft) }
code { font: 0.875rem/1.5 ui-monospace, monospace }
.command { display: flex; gap: 1rem; align-items: start; justify-content: space-between; padding: 0.75rem; border: 1px solid var(--line); border-radius: 6px }
button { font: inherit; flex: none; min-width: 5.5rem }
ul { list-style: none; margin: 0; padding: 0 }
ul ul { margin-left: 0.4rem; padding-left: 1rem; border-left: 1px solid var(--line) }
.role { display: flex; gap: 1rem; justify-content: space-between; padding: 0.3rem 0 }
.role > :last-child { flex: none }
.role small { display: block }
.due { color: light-dark(#8a5a00, #e3b341); font-weight: 600 }
.expired { color: light-dark(#c01c28, #ff7b72); font-weight: 600 }
table { width: 100%; border-collapse: collapse }
th, td { text-align: left; vertical-align: top; padding: 0.3rem 1rem 0.3rem 0; border-bottom: 1px solid var(--line) }
th { font-weight: normal }
tr > :last-child { text-align: right; padding-right: 0; white-space: nowrap }
`;

// Without HTTPS there is no clipboard, and the command is left selected.
const SCRIPT = `
const button = document.querySelector('button');
const command = document.getElementById('command');
button.hidden = false;
button.onclick = async () => {
  getSelection().selectAllChildren(command);
  try {
    await navigator.clipboard.writeText(command.textContent);
    button.textContent = 'Copied';
  } catch {
    button.textContent = 'Selected';
  }
};
`;

const allow = (text: string): string => `'sha256-${createHash('sha256').update(text).digest('base64')}'`;
const POLICY = `default-src 'none'; style-src ${allow(STYLE)}; script-src ${allow(SCRIPT)}; img-src data:; base-uri 'none'; frame-ancestors 'none'`;

interface Markup {
  readonly markup: string;
}

/** Every value is escaped, unless it is markup itself. */
function tags(parts: TemplateStringsArray, ...values: (string | Markup | readonly Markup[])[]): Markup {
  const render = (value: string | Markup): string =>
    typeof value === 'string' ? value.replace(/[&<>"']/g, (char) => `&#${char.charCodeAt(0)};`) : value.markup;
  return { markup: parts.map((part, i) => part + [values[i] ?? ''].flat().map(render).join('')).join('') };
}

function span(ms: number): string {
  const [size, unit] = (
    [
      [86_400_000, 'day'],
      [3_600_000, 'hour'],
    ] as const
  ).find(([least]) => ms >= 2 * least) ?? [60_000, 'minute'];
  return count(Math.floor(ms / size), unit);
}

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

function releaseRow({ release, subject, time }: Entry, now: Date): Markup {
  const age = now.getTime() - Date.parse(time);
  return tags`<tr><td><code>${`${release?.name}@${release?.version}`}</code></td><td>${subject}</td><td><time datetime="${time}" title="${time}">${age < 60_000 ? 'just now' : `${span(age)} ago`}</time></td></tr>`;
}

/** Pins the newest root, so that a new project never trusts a key that was rotated out. */
async function protectCommand({ site, url }: Call, { parts: { root } }: State): Promise<string> {
  const path = metadataPath(site.ecosystem, 'root', root.version);
  const file = readRoot((await site.reader.read(path)) ?? Buffer.alloc(0), path);
  if (!sameJson(file.envelope.signed, root)) throw damaged(`${path} is not what was published.`);
  const quoted = /^[\w:/.-]+$/.test(url) ? url : `'${url.replaceAll("'", '%27')}'`;
  const version = root.version > 1 ? ` --root-version ${root.version}` : '';
  return `tufguard protect ${quoted} --pin sha256:${pinOf(file).hashes.sha256}${version}`;
}

async function page(call: Call): Promise<Reply> {
  const [state, recent, now] = [await call.site.state(), await recentReleases(call.site.reader), new Date()];
  const releases =
    recent.length > 0
      ? tags`<table><thead><tr><th>Release</th><th>By</th><th>When</th></tr></thead><tbody>${recent.map((entry) => releaseRow(entry, now))}</tbody></table>`
      : tags`<p class="soft">Nothing has been published through this server yet.</p>`;
  const { markup } = tags`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${call.url} · tufguard</title>
<link rel="icon" href="data:,">
<style>${{ markup: STYLE }}</style>
<main>
<h1>Signed package registry</h1>
<p class="soft">${call.url}</p>
<h2>Protect a project</h2>
<div class="command"><code id="command">${await protectCommand(call, state)}</code><button hidden aria-live="polite">Copy</button></div>
<p><small>Run it in the project, and commit what it writes. Whoever controls this server controls this page, so confirm the pin with the registry's owner.</small></p>
<h2>Roles</h2>
<ul id="roles">${describeRoles(state).map((role) => roleItem(state, role, now))}</ul>
<h2>Recent releases</h2>
${releases}
</main>
<script>${{ markup: SCRIPT }}</script>
</html>
`;
  const resource = new Resource(Buffer.from(markup), 'text/html; charset=utf-8');
  return { resource, headers: { 'content-security-policy': POLICY } };
}

export const PAGE: Route = { name: 'page', method: 'GET', path: /^$/, read: page };
