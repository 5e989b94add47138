/** Every request to upstream for a package, and the checks that an archive must pass before it is signed. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { own } from '../../base/data.js';
import { asTufguardError, codeOf, TufguardError, undefinedIfMissing } from '../../base/errors.js';
import { archiveTarget } from '../../base/npm/names.js';
import type { Manifest, Packument } from '../../base/npm/packument.js';
import { count } from '../../base/terminal.js';
import { normalizeRegistry } from '../../base/urls.js';
import {
  type NpmKey,
  npmKeysFrom,
  SIGSTORE_ROOT,
  SIGSTORE_URL,
  verifyNpmSignature,
} from '../../guard/npm/signatures/keys.js';
import { Repository } from '../../guard/repository.js';
import type { Http } from '../../net/http.js';
import { readNpmrc } from '../../net/npmrc.js';
import { prefixOf } from '../../net/settings.js';
import { cacheDir } from '../../project/cache-dir.js';
import { Cache } from '../../project/cache.js';
import type { Blob } from '../../publisher/asked/content.js';
import { emptyIndex, offerOf } from '../../publisher/mirror/followed-index.js';
import { Upstream } from '../../publisher/mirror/upstream.js';
import { log } from '../log.js';
import type { UpstreamConfig } from './settings.js';

const KEYS_MS = 3_600_000;
/** Failures of the host, as opposed to what it says of one package. */
const OUTAGE = ['UNREACHABLE', 'STALLED', 'HTTP_STATUS', 'HTML_RESPONSE', 'UNAUTHORIZED'];

/** What a reader is told of an outage. It names no host. */
export function unreachable(cause: unknown): TufguardError {
  const hint = "Try again later, or tell the registry's operator. What it has signed can still be installed.";
  return new TufguardError('UPSTREAM_UNREACHABLE', `The registry cannot use its upstream (${codeOf(cause)}).`, {
    hint,
    cause,
  });
}

export class Source {
  /** `ok`, or the code of the last request's failure. */
  status = 'ok';
  readonly url: string;
  readonly http: Http;
  readonly #config: UpstreamConfig;
  readonly #repository: string;
  readonly #upstream: Upstream;
  #keys: { readonly at: number; readonly keys: Promise<NpmKey[]> } | undefined;
  #scratch: string | undefined;
  #files = 0;
  #isClosed = false;

  /** Credentials, proxies and authorities are npm's, as `.npmrc` in `dir`, the user's and the environment give them. */
  constructor(config: UpstreamConfig, repository: string, dir: string) {
    this.url = normalizeRegistry(config.url);
    this.#config = config;
    this.#repository = repository;
    const token = config.token && { [`${prefixOf(this.url)}:_authToken`]: config.token };
    this.#upstream = new Upstream(readNpmrc(dir, { registry: config.url, ...token }), dir, { default: this.url });
    this.http = this.#upstream.http;
  }

  /** An index without versions if upstream does not have the package, and none if it is the one with that ETag. */
  async offer(name: string, since?: string): Promise<{ offer?: Packument; etag?: string }> {
    const answer = await this.#watched(this.#upstream.indexSince(name, since)).catch(undefinedIfMissing);
    return answer ? { offer: answer.index && offerOf(answer.index), etag: answer.etag } : { offer: emptyIndex(name) };
  }

  /** A version's archive, if it has the digests of `manifest`, its entry as first listed. */
  async archive(name: string, version: string, manifest: Manifest, time: unknown, maxBytes: number): Promise<Blob> {
    const file = join((this.#scratch ??= mkdtempSync(join(tmpdir(), 'tufguard-upstream-'))), String(this.#files++));
    const from = (tarball: unknown): Manifest => ({ ...manifest, dist: { ...manifest.dist, tarball } });
    const download = (entry: Manifest): Promise<Blob> =>
      this.#watched(this.#upstream.download({ name, version, manifest: entry, locked: [] }, file, maxBytes));
    try {
      const { signatures } = manifest.dist;
      if (this.#config.npmSignatures && Object.keys(signatures ?? []).length > 0) {
        verifyNpmSignature(await this.#npmKeys(), { name, version, dist: manifest.dist, time });
      }
      const usual = await download(from(archiveTarget(name, version))).catch(undefinedIfMissing);
      return usual ?? (await download(from(await this.#listedUrl(name, version))));
    } catch (cause) {
      rmSync(file, { force: true });
      throw this.#refusal(`${name}@${version}`, asTufguardError(cause), maxBytes);
    }
  }

  /** Keeps track of whether upstream answers. */
  async #watched<T>(request: Promise<T>): Promise<T> {
    try {
      const result = await request;
      this.#setStatus('ok');
      return result;
    } catch (cause) {
      const code = codeOf(cause) ?? '';
      this.#setStatus(OUTAGE.includes(code) ? code : 'ok', cause);
      throw OUTAGE.includes(code) ? unreachable(cause) : cause;
    }
  }

  /** Ends the requests under way. */
  close(): Promise<void> {
    this.#isClosed = true;
    return this.http.close();
  }

  removeFiles(): void {
    if (this.#scratch) rmSync(this.#scratch, { recursive: true, force: true });
  }

  #setStatus(status: string, error?: unknown): void {
    if (status === this.status || this.#isClosed) return;
    this.status = status;
    if (status === 'ok') log('info', 'upstream-back', { repository: this.#repository });
    else log('error', 'upstream-failed', { repository: this.#repository, error });
  }

  /** Some registries keep archives at paths of their own. An index cannot send us to another host. */
  async #listedUrl(name: string, version: string): Promise<string> {
    const manifest = own((await this.#watched(this.#upstream.index(name))).versions, version);
    const url = manifest && this.#upstream.archiveUrl({ name, version, manifest, locked: [] });
    if (url !== undefined && new URL(url).origin === new URL(this.url).origin) return url;
    throw new TufguardError('NOT_FOUND', `Its archive is ${url === undefined ? 'gone' : 'on another host'}.`);
  }

  #refusal(id: string, error: TufguardError, maxBytes: number): TufguardError {
    const { code, details } = error;
    if (code === 'UPSTREAM_UNREACHABLE') return error;
    log('warn', 'upstream-refused', { repository: this.#repository, error: error.about(id) });
    const reasons: Record<string, string> = {
      NOT_FOUND: `Upstream lists ${id}, and does not serve its archive.`,
      TOO_LARGE: `The archive of ${id} is longer than the ${count(maxBytes, 'byte')} that upstream.archiveBytes allows.`,
      ARCHIVE_MISMATCH: `Upstream's archive of ${id} does not have the digest that upstream first stated.`,
    };
    const isAboutPackage = /^(SIGNATURE_(KEY|INVALID|RETIRED)|INTEGRITY_MISSING|ARCHIVE_MISMATCH)$/.test(code);
    const message =
      own(reasons, code) ?? (isAboutPackage ? error.message : `The registry cannot fetch or check ${id}.`);
    const hint = "It was not signed. Use another version, and tell the registry's operator, whose log has more.";
    return new TufguardError(code, message, { details: isAboutPackage ? details : [], hint });
  }

  /** Read when a version first has a signature, and again each hour. */
  #npmKeys(): Promise<NpmKey[]> {
    if (this.#keys && Date.now() - this.#keys.at < KEYS_MS) return this.#keys.keys;
    const { metadataUrl = SIGSTORE_URL, root: rootFile } = this.#config;
    const url = normalizeRegistry(metadataUrl);
    const warn = (message: string): void => log('warn', 'npm-keys', { repository: this.#repository, message });
    const trust = {
      rootFile,
      pin: rootFile === undefined ? SIGSTORE_ROOT : undefined,
      keysOnly: true,
      onFallback: warn,
    };
    const keys = npmKeysFrom(
      new Repository({ url, metadataUrls: [url], ...trust, http: this.http, cache: new Cache(cacheDir(), warn) }),
    );
    this.#keys = { at: Date.now(), keys };
    // A failure stands for a few seconds, so that a large tree does not meet it once for each package.
    keys.catch(() => (this.#keys = { at: Date.now() - KEYS_MS + 5000, keys }));
    return keys;
  }
}
