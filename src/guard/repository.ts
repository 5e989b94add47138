import { readFileSync } from 'node:fs';
import { memo } from '../base/data.js';
import { codeOf, TufguardError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { PROXY_HEADER } from '../base/npm/origin.js';
import { count } from '../base/terminal.js';
import { encodePath, redact } from '../base/urls.js';
import { collect } from '../net/body.js';
import type { Http } from '../net/http.js';
import { BATCH_HEADER, RoleBatch } from '../net/role-batch.js';
import { type Cache, metadataStore } from '../project/cache.js';
import { checkPin, pinOf, readRoot, type RootFile } from '../project/pins.js';
import type { Pin } from '../project/schema.js';
import { type ClientOptions, type MetadataSource, type Target, TufClient } from '../tuf/client.js';
import { digestOf, hashedPath, matches } from '../tuf/hashes.js';
import { lookUp, type Receipts } from './receipts.js';
import { type SignedBytes, type SignedFile, type Spool, type TargetKind, verifyStream } from './verified-file.js';

export interface RepositoryOptions extends Pick<ClientOptions, 'onExpired' | 'pathMatching'> {
  readonly url: string;
  /** Where the metadata is. Later URLs are mirrors, asked when the earlier cannot be reached. */
  readonly metadataUrls: readonly [string, ...string[]];
  readonly rootFile?: string;
  readonly pin?: Pin;
  readonly http: Http;
  readonly cache: Cache;
  /**
   * The repository only delivers keys, and is not the registry's. Its stored metadata then serves, until it expires,
   * while the host cannot be reached.
   */
  readonly keysOnly?: boolean;
  readonly receipts?: Receipts;
  readonly onFallback?: (warning: string) => void;
  /** Told when the metadata that a lookup relied on expires. */
  readonly onExpiry?: (time: number) => void;
}

/** What a host that is down, or a firewall in front of it, looks like. */
const OUT_OF_REACH = ['UNREACHABLE', 'STALLED', 'HTTP_STATUS', 'HTML_RESPONSE', 'NOT_FOUND', 'UNAUTHORIZED'];

const MAX_BYTES: Record<TargetKind, number> = {
  archive: LIMITS.archiveBytes,
  target: LIMITS.archiveBytes,
  index: LIMITS.indexBytes,
  attestation: LIMITS.attestationBytes,
};

export function checkSize(target: SignedBytes, kind: TargetKind): void {
  if (target.length === undefined || target.length <= MAX_BYTES[kind]) return;
  const message = `The signed ${kind} has ${count(target.length, 'byte')}; the limit is ${count(MAX_BYTES[kind], 'byte')}.`;
  throw new TufguardError('TOO_LARGE', message, { hint: "Tell the repository's owner." });
}

/** Downloads a target, and releases it only if it is what was signed. */
export async function downloadVerified(
  http: Http,
  url: string,
  target: SignedBytes,
  kind: TargetKind,
  registry?: string,
): Promise<Spool> {
  checkSize(target, kind);
  let encoded = false as boolean;
  const headers = { 'accept-encoding': kind === 'archive' ? 'identity' : 'gzip' };
  // verifyStream stops at a signed length.
  const maxBytes = target.length === undefined ? MAX_BYTES[kind] : Infinity;
  const fetch = (raw: boolean): Promise<Spool> =>
    http.download(url, { maxBytes, headers, registry, raw, html: kind === 'target' }, (body, info) => {
      encoded = info.encoding !== undefined && info.encoding !== 'identity';
      return verifyStream(body, target, kind, redact(url) + (encoded ? ` (Content-Encoding: ${info.encoding})` : ''));
    });
  try {
    return await fetch(false);
  } catch (error) {
    // Some hosts label a .tgz as gzip-encoded without encoding it again.
    if (encoded && kind === 'archive' && /_MISMATCH$|^BAD_ENCODING$/.test(codeOf(error) ?? '')) return fetch(true);
    throw error;
  }
}

/** A protected registry during one install: its starting root, a TUF update, and verified downloads. */
export class Repository {
  readonly url: string;
  readonly options: RepositoryOptions;
  /** What a signing proxy said of its upstream with the timestamp; undefined for any other host. It is not signed. */
  upstream: string | undefined;
  /** The paths that were looked up. */
  readonly answered = new Set<string>();
  /** How often a newer state replaced the first. */
  updates = 0;
  #root: Promise<RootFile> | undefined;
  #client: Promise<TufClient> | undefined;
  readonly #found = new Map<string, Promise<Target | undefined>>();
  #reachable = 0;
  #batch: RoleBatch | undefined;

  constructor(options: RepositoryOptions) {
    this.url = options.url;
    this.options = options;
  }

  /** The committed or pinned root. */
  startingRoot(): Promise<RootFile> {
    return (this.#root ??= this.#loadRoot());
  }

  client(): Promise<TufClient> {
    return (this.#client ??= this.#open());
  }

  /** The target's `chain` is left empty, since a receipt spares loading those roles. `signersOf` lists them. */
  find(path: string): Promise<Target | undefined> {
    return memo(this.#found, path, async () => {
      const { receipts, onExpiry } = this.options;
      const client = await this.client();
      const { target, expires } = await (receipts?.find(client, path) ?? lookUp(client, path));
      const { root, timestamp, snapshot } = await client.refresh();
      onExpiry?.(Math.min(expires, ...[root, timestamp, snapshot].map((role) => Date.parse(role.expires))));
      this.answered.add(path);
      return target;
    });
  }

  /** Stands for the verified root and snapshot. */
  async state(): Promise<string> {
    const { rootBytes, snapshot } = await (await this.client()).refresh();
    return digestOf('sha256', digestOf('sha256', rootBytes) + JSON.stringify(snapshot.meta));
  }

  /** Updates again, if the timestamp is older than this version. Lookups then answer from the new state. */
  async catchUp(version: number): Promise<void> {
    const used = this.client();
    if (!((await (await used).refresh()).timestamp.version < version)) return;
    if (this.#client !== used) return this.catchUp(version);
    this.#client = undefined;
    this.#found.clear();
    this.updates++;
    await (await this.client()).refresh();
  }

  /** Where the metadata came from. */
  get metadataUrl(): string {
    return this.options.metadataUrls[this.#reachable] as string;
  }

  download(target: SignedBytes, kind: TargetKind, url: string, registry?: string): Promise<Spool> {
    return downloadVerified(this.options.http, url, target, kind, registry);
  }

  /** A small target, from the cache if that has its bytes, else from `url`. */
  async read(target: SignedFile, kind: TargetKind, url: string): Promise<Buffer> {
    const { cache } = this.options;
    const name = `targets/${digestOf('sha256', Object.values(target.hashes).join())}`;
    const cached = cache.read(name);
    if (cached && matches(cached, target)) return cached;
    const bytes = await (await this.download(target, kind, url)).bytes();
    cache.write(name, bytes);
    return bytes;
  }

  /** A small file that is stored below the metadata's `targets/`. */
  async readStored(path: string, target: SignedFile, kind: TargetKind): Promise<Buffer> {
    const { root } = await (await this.client()).refresh();
    const stored = root.consistent_snapshot ? hashedPath(path, target.hashes) : path;
    return this.read(target, kind, this.#storedUrl(stored));
  }

  /** A small target that a repository of keys must have. */
  async readTarget(path: string): Promise<Buffer> {
    try {
      const target = await this.find(path);
      if (target) return await this.readStored(path, target, 'attestation');
    } catch (error) {
      throw this.#outOfReach(error) ?? error;
    }
    throw new TufguardError('KEYS_INVALID', `${this.options.metadataUrls[0]} does not sign ${path}.`, {
      hint: "--metadata-url and --root must name Sigstore's repository, or one that has the same targets.",
    });
  }

  /** Attestations are named by their hash, with or without consistent snapshots. */
  readAttestation(file: SignedFile): Promise<Buffer> {
    return this.read(file, 'attestation', this.#storedUrl(hashedPath('-/attestations/attestation', file.hashes)));
  }

  async #open(): Promise<TufClient> {
    const { http, cache, metadataUrls, onExpired, pathMatching, keysOnly, onFallback } = this.options;
    const root = await this.startingRoot();
    const open = (offline: boolean | undefined, fetch: MetadataSource['fetch']): TufClient =>
      new TufClient({
        root: root.utf8,
        source: { url: metadataUrls[0], fetch },
        store: metadataStore(cache, `${this.url} ${pinOf(root).hashes.sha256}`),
        offline,
        overlap: true,
        onExpired,
        pathMatching,
      });
    const live = open(http.settings.offline, (file, maxBytes) => this.#fetchMetadata(file, maxBytes));
    const failure = keysOnly && (await live.refresh().then(() => undefined, this.#outOfReach.bind(this)));
    if (!failure) return live;
    const stored = open(true, () => Promise.reject(failure));
    const { timestamp } = await stored.refresh().catch(() => Promise.reject(failure));
    onFallback?.(
      `${new URL(metadataUrls[0]).host} cannot be reached; its cached keys serve until ${timestamp.expires}.`,
    );
    return stored;
  }

  #outOfReach(cause: unknown): TufguardError | undefined {
    return this.options.keysOnly ? keysOutOfReach(this.options.metadataUrls[0], cause) : undefined;
  }

  #storedUrl(path: string): string {
    return `${this.metadataUrl}targets/${encodePath(path)}`;
  }

  async #fetchMetadata(file: string, maxBytes: number): Promise<Buffer> {
    const { http, metadataUrls } = this.options;
    // The two files that change in place must not come from a CDN's memory of the past.
    const headers = /^timestamp|\.root\.json$/.test(file) ? { 'cache-control': 'no-cache' } : undefined;
    const batched = !headers && (await this.#batch?.fetch(file, maxBytes));
    if (batched) return batched;
    for (let i = this.#reachable; ; i++) {
      try {
        const bytes = await http.download(`${metadataUrls[i]}${file}`, { maxBytes, headers }, (body, info) => {
          if (file === 'timestamp.json') this.upstream = info.header(PROXY_HEADER);
          if (info.header(BATCH_HEADER) === '1') this.#batch ??= new RoleBatch(http, metadataUrls[i] ?? '');
          return collect(body);
        });
        this.#reachable = i;
        return bytes;
      } catch (error) {
        if (codeOf(error) !== 'UNREACHABLE' || i + 1 === metadataUrls.length) throw error;
      }
    }
  }

  async #loadRoot(): Promise<RootFile> {
    const { rootFile, pin, cache, metadataUrls } = this.options;
    const accept = (bytes: Uint8Array, label: string): RootFile => {
      const root = readRoot(bytes, label);
      if (pin) checkPin(root, pin);
      return root;
    };
    if (rootFile !== undefined) return accept(readFileSync(rootFile), rootFile);
    if (!pin) throw missingRoot(this.url);

    const file = `${pin.version ?? 1}.root.json`;
    const name = `pinned/${digestOf('sha256', JSON.stringify([this.url, pin]))}`;
    const cached = cache.read(name);
    try {
      if (cached) return accept(cached, file);
    } catch {
      // A damaged copy is fetched again.
    }
    const root = accept(await this.#fetchMetadata(file, LIMITS.rootBytes), metadataUrls[0] + file);
    cache.write(name, root.bytes);
    return root;
  }
}

/** The failure to tell of if `cause` shows that the repository of keys at `url` is down or blocked. */
export function keysOutOfReach(url: string, cause: unknown): TufguardError | undefined {
  if (!(cause instanceof TufguardError) || !OUT_OF_REACH.includes(cause.code)) return undefined;
  const { host } = new URL(url);
  return new TufguardError(
    'KEYS_UNREACHABLE',
    `npm's keys cannot be fetched from ${host}, and no current copy is cached.`,
    {
      details: [cause.message],
      hint: `Allow ${host} in your firewall or proxy, or name a mirror of it with "tufguard protect --metadata-url <url>".`,
      cause,
    },
  );
}

export function missingRoot(url: string): TufguardError {
  return new TufguardError('CONFIG_NO_ROOT', `${url} is listed as protected, but has neither a root file nor a pin.`, {
    hint: `Restore its file in .pki/tuf/, or run "tufguard protect ${url} --root <file>".`,
  });
}
