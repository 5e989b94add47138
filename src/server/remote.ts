/** The client's side of "repo publish --server". */
import { statSync } from 'node:fs';
import { Readable } from 'node:stream';
import { dict, optionalString } from '../base/data.js';
import { messageOf, TufguardError, undefinedIfMissing } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { encodePath, normalizeRegistry } from '../base/urls.js';
import { boundedBody, collect } from '../net/body.js';
import { Http } from '../net/http.js';
import { networkFromNpmrc, readNpmrc } from '../net/npmrc.js';
import { hostSettings, prefixOf } from '../net/settings.js';
import { chunksOf, type Content } from '../publisher/asked/content.js';
import type { Remote } from '../publisher/ceremony/remote.js';
import type { Submission } from '../publisher/ceremony/submission.js';
import type { Published } from '../publisher/signing/publish-proposal.js';
import { PUBLIC } from '../publisher/storage/storage.js';

export const API = '-/tufguard/v1/';
const ANSWER_MS = 300_000;

interface Sized {
  readonly length: number;
  readonly chunks: AsyncIterable<string>;
}

async function* inBase64(content: Content): AsyncGenerator<string> {
  let rest = Buffer.alloc(0);
  for await (const chunk of chunksOf(content)) {
    const bytes = Buffer.concat([rest, chunk]);
    const whole = bytes.length - (bytes.length % 3);
    rest = bytes.subarray(whole);
    yield bytes.toString('base64', 0, whole);
  }
  yield rest.toString('base64');
}

/** The submission as JSON, with its archives read as they are sent. */
function bodyOf({ roles, base, contents }: Submission): Sized {
  const parts: (string | Content)[] = [JSON.stringify({ roles, base, contents: {} }).slice(0, -'}}'.length)];
  for (const [sha256, content] of contents) parts.push(`${parts.length > 1 ? ',' : ''}"${sha256}":"`, content, '"');
  parts.push('}}');
  const lengthOf = (part: string | Content): number =>
    typeof part === 'string'
      ? Buffer.byteLength(part)
      : 4 * Math.ceil((part instanceof Uint8Array ? part.length : statSync(part.file).size) / 3);
  async function* chunks(): AsyncGenerator<string> {
    for (const part of parts) yield* typeof part === 'string' ? [part] : inBase64(part);
  }
  return { length: parts.reduce((sum: number, part) => sum + lengthOf(part), 0), chunks: chunks() };
}

async function post(http: Http, url: URL, body: Sized): Promise<{ status: number; answer: unknown }> {
  try {
    const response = await http.exchange(url, {
      method: 'POST',
      headers: {
        'content-type': 'application/json',
        'content-length': String(body.length),
        ...hostSettings(http.settings, url).headers,
      },
      waitMs: ANSWER_MS,
      body: Readable.from(body.chunks, { objectMode: false }),
    });
    const limits = { url: url.href, maxBytes: LIMITS.metadataBytes, stallMs: LIMITS.stallMs };
    const text = (await collect(boundedBody(response.body, limits))).toString();
    return { status: response.statusCode, answer: text.startsWith('{') ? JSON.parse(text) : undefined };
  } catch (cause) {
    const hint = 'The changes are still staged. Publish again: what did arrive is not published twice.';
    throw new TufguardError('UNREACHABLE', `${url.href} gave no answer: ${messageOf(cause)}`, { hint, cause });
  }
}

async function send(http: Http, url: URL, submission: Submission): Promise<Published> {
  const { status, answer } = await post(http, url, bodyOf(submission));
  const { versions, code, message, hint, subject, details } = dict(answer);
  if (status === 200 && versions) return answer as Published;
  const told = optionalString(message) ?? `${url.href} answered with HTTP ${status}.`;
  throw new TufguardError(optionalString(code) ?? 'HTTP_STATUS', told, {
    subject: optionalString(subject),
    details: Array.isArray(details) ? details.map(String) : [],
    hint: optionalString(hint) ?? 'Check that the URL is that of a tufguard server.',
  });
}

/** The token is TUFGUARD_TOKEN, or the one that .npmrc has for the URL. Proxies and certificates come from there too. */
export function openRemote(server: string): Remote & { close(): Promise<void> } {
  const url = normalizeRegistry(server);
  const settings = networkFromNpmrc(readNpmrc(process.cwd()), process.cwd());
  const token = process.env.TUFGUARD_TOKEN?.trim();
  const login = token ? [{ prefix: prefixOf(url), headers: { authorization: `Bearer ${token}` } }] : [];
  const http = new Http({ ...settings, offline: false, hosts: [...(settings.hosts ?? []), ...login] });
  return {
    read(path) {
      const file = path.startsWith(PUBLIC) ? path.slice(PUBLIC.length) : API + path;
      return http.bytes(url + encodePath(file), { maxBytes: LIMITS.indexBytes }).catch(undefinedIfMissing);
    },
    send: (submission) => send(http, new URL(`${url}${API}roles`), submission),
    close: () => http.close(),
  };
}
