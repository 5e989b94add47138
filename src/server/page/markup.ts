/** What the pages share. They load nothing, and every value that goes into one stays text. */
import { createHash } from 'node:crypto';
import { count } from '../../base/terminal.js';
import { type Reply, Resource } from '../respond.js';

const STYLE = `
:root { color-scheme: light dark; --soft: light-dark(#57606a, #a3adb8); --line: light-dark(#d5dae0, #3a414a) }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 52rem; margin: 2.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; margin: 0 }
h2 { font-size: 1.1rem; margin: 2rem 0 0.5rem }
p { margin: 0.5rem 0 }
small, th, .soft { color: var(--soft) }
code { font: 0.875rem/1.5 ui-monospace, monospace }
.command { display: flex; gap: 1rem; align-items: start; justify-content: space-between; padding: 0.75rem; border: 1px solid var(--line); border-radius: 6px }
pre { margin: 0; white-space: pre-wrap }
a { color: light-dark(#0550ae, #79b8ff) }
form { display: flex; gap: 0.5rem }
input { font: inherit; flex: 1; min-width: 0; padding: 0.25rem 0.5rem }
#packages { columns: 16rem }
#packages li { break-inside: avoid; padding: 0.1rem 0 }
td small { display: block }
td:first-child { min-width: 4rem }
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
th { font-weight: normal; overflow-wrap: normal }
tr > :last-child { text-align: right; padding-right: 0; white-space: nowrap }
@media (max-width: 30rem) { table { font-size: 0.875rem; table-layout: fixed } th, td { padding-right: 0.5rem } tr > :last-child { white-space: normal } }
`;

// Without HTTPS there is no clipboard, and the text is left selected.
const SCRIPT = `
for (const button of document.querySelectorAll('.command button')) {
  const text = button.previousElementSibling;
  button.hidden = false;
  button.onclick = async () => {
    getSelection().selectAllChildren(text);
    try {
      await navigator.clipboard.writeText(text.textContent);
      button.textContent = 'Copied';
    } catch {
      button.textContent = 'Selected';
    }
  };
}
`;

const allow = (text: string): string => `'sha256-${createHash('sha256').update(text).digest('base64')}'`;
const POLICY = `default-src 'none'; style-src ${allow(STYLE)}; script-src ${allow(SCRIPT)}; img-src data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'`;

export interface Markup {
  readonly markup: string;
}

/** Every value is escaped, unless it is markup itself. */
export function tags(parts: TemplateStringsArray, ...values: (string | Markup | readonly Markup[])[]): Markup {
  const render = (value: string | Markup): string =>
    typeof value === 'string' ? value.replace(/[&<>"']/g, (char) => `&#${char.charCodeAt(0)};`) : value.markup;
  return { markup: parts.map((part, i) => part + [values[i] ?? ''].flat().map(render).join('')).join('') };
}

export function span(ms: number): string {
  const [size, unit] = (
    [
      [86_400_000, 'day'],
      [3_600_000, 'hour'],
    ] as const
  ).find(([least]) => ms >= 2 * least) ?? [60_000, 'minute'];
  return count(Math.floor(ms / size), unit);
}

export function ago(time: unknown): Markup {
  const age = typeof time === 'string' ? Date.now() - Date.parse(time) : NaN;
  if (typeof time !== 'string' || Number.isNaN(age)) return tags``;
  return tags`<time datetime="${time}" title="${time}">${age < 60_000 ? 'just now' : `${span(age)} ago`}</time>`;
}

export const copyable = (text: string): Markup =>
  tags`<div class="command"><pre><code>${text}</code></pre><button hidden aria-live="polite">Copy</button></div>`;

export type Row = readonly (string | Markup)[];

export function table(id: string, heads: readonly string[], rows: readonly Row[]): Markup {
  const body = rows.map((cells) => tags`<tr>${cells.map((cell) => tags`<td>${cell}</td>`)}</tr>`);
  return tags`<table id="${id}"><thead><tr>${heads.map((head) => tags`<th>${head}</th>`)}</tr></thead><tbody>${body}</tbody></table>`;
}

export const PAGES = '-/web/';
export const linkTo = (url: string, name: string, text = name): Markup =>
  tags`<a href="${url}${PAGES}${name.split('/').map(encodeURIComponent).join('/').replace('%40', '@')}">${text}</a>`;

/** The part of a long list that the query's `from` asks for, and a link to the next. */
export function paged<T>(all: readonly T[], query: URLSearchParams, size: number): [T[], Markup] {
  const from = Math.max(Math.floor(Number(query.get('from'))) || 0, 0);
  const next = new URLSearchParams({ ...Object.fromEntries(query), from: String(from + size) });
  const rest = all.length - from - size;
  return [
    all.slice(from, from + size),
    rest > 0 ? tags`<p><a href="?${next.toString()}">${`${rest} more`}</a></p>` : tags``,
  ];
}

export function page(title: string, content: Markup): Reply {
  const { markup } = tags`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title} · tufguard</title>
<link rel="icon" href="data:,">
<style>${{ markup: STYLE }}</style>
<main>
${content}
</main>
<script>${{ markup: SCRIPT }}</script>
</html>
`;
  const resource = new Resource(Buffer.from(markup), 'text/html; charset=utf-8');
  return { resource, headers: { 'content-security-policy': POLICY } };
}
