/** Reads advisories in the OSV format from a folder, a file or a URL. */
import { createWriteStream, readdirSync, readFileSync, statSync } from 'node:fs';
import { mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { promisify } from 'node:util';
import { inflateRawSync } from 'node:zlib';
import semver from 'semver';
import yauzl, { type Entry, type Options, type ZipFile } from 'yauzl';
import { type Dict, dict, isDict, optionalString } from '../../base/data.js';
import { messageOf, TufguardError } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import { redact } from '../../base/urls.js';
import type { Http } from '../../net/http.js';
import { isUrl } from './settings.js';

const FILE_BYTES = 256 * 1024 * 1024;
const FEED_BYTES = 8 * FILE_BYTES;
/** The weakness "embedded malicious code", by which GitHub's advisories tell malware from vulnerabilities. */
const MALICIOUS = 'CWE-506';

export interface Report {
  readonly id: string;
  /** In milliseconds; 0 if it does not say. */
  readonly modified: number;
  /** The npm packages that it calls malware, with their ranges. None if it is withdrawn or about something else. */
  readonly affects: readonly (readonly [name: string, range: string])[];
}

const list = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

function versionIn(text: unknown): string {
  if (text === '0') return '0.0.0-0';
  const version = typeof text === 'string' && (semver.valid(text, true) ?? semver.coerce(text)?.version);
  if (version) return version;
  throw new Error(`${JSON.stringify(text)} is not a version`);
}

/** Events may come in any order. At one version, a span ends before the next begins, unless it includes that version. */
function spansOf(events: readonly Dict[]): string[] {
  const points = ['fixed', 'introduced', 'last_affected']
    .flatMap((kind) => events.flatMap((event) => (kind in event ? { kind, at: versionIn(event[kind]) } : [])))
    .sort((a, b) => semver.compare(a.at, b.at));
  const spans: string[] = [];
  let from: string | undefined;
  for (const { kind, at } of points) {
    if (kind === 'introduced') from ??= at;
    else if (from !== undefined) {
      spans.push(`>=${from} ${kind === 'fixed' ? '<' : '<='}${at}`);
      from = undefined;
    }
  }
  return from === undefined ? spans : [...spans, `>=${from}`];
}

export function reportOf(advisory: Dict): Report {
  const id = String(advisory.id);
  const isMalware =
    [id, ...list(advisory.aliases)].some((alias) => optionalString(alias)?.startsWith('MAL-')) ||
    list(dict(advisory.database_specific).cwe_ids).includes(MALICIOUS);
  const affects = (isMalware && !advisory.withdrawn ? list(advisory.affected).map(dict) : []).flatMap((affected) => {
    const { ecosystem, name } = dict(affected.package);
    if (ecosystem !== 'npm' || typeof name !== 'string') return [];
    const ranges = list(affected.ranges)
      .map(dict)
      .filter(({ type }) => type === 'SEMVER' || type === 'ECOSYSTEM');
    const spans = ranges.flatMap(({ events }) => spansOf(list(events).map(dict)));
    // What is no version cannot be on a registry.
    const exact = list(affected.versions).flatMap((version) => semver.valid(String(version), true) ?? []);
    const range = spans.includes('>=0.0.0-0') ? '*' : [...spans, ...exact].join(' || ');
    return range ? [[name, range] as const] : [];
  });
  return { id, modified: Date.parse(String(advisory.modified)) || 0, affects };
}

/** One advisory, a list of them, or an answer of OSV's API. Undefined for any other JSON. */
function reportsIn(bytes: Buffer, label: string): Report[] | undefined {
  try {
    const data: unknown = JSON.parse(decodeText(bytes, label));
    const all = [isDict(data) && 'vulns' in data ? data.vulns : data].flat();
    return all.every((item) => typeof dict(item).id === 'string') ? all.map(dict).map(reportOf) : undefined;
  } catch (cause) {
    throw new Error(`${label}: ${messageOf(cause)}`, { cause });
  }
}

function* filesBelow(dir: string): Generator<string> {
  for (const entry of readdirSync(dir, { withFileTypes: true })) {
    if (entry.name.startsWith('.')) continue;
    if (entry.isDirectory()) yield* filesBelow(join(dir, entry.name));
    else if (/\.(json|zip)$/i.test(entry.name)) yield join(dir, entry.name);
  }
}

/** One reading. It passes over each file whose stamp is what it was at the reading before. */
class Reading {
  readonly reports: Report[] = [];
  readonly stamps = new Map<string, string | number>();
  readonly #before: ReadonlyMap<string, string | number>;

  constructor(before: ReadonlyMap<string, string | number>) {
    this.#before = before;
  }

  async path(path: string): Promise<void> {
    const isFolder = statSync(path).isDirectory();
    for (const file of isFolder ? filesBelow(path) : [path]) {
      const { ctimeMs, size } = statSync(file);
      if (this.#isNew(file, `${ctimeMs} ${size}`)) await this.file(file, isFolder);
      // Reads that block cost a fraction of the others, and the server has requests to answer in between.
      if (this.stamps.size % 64 === 0) await nextTurn();
    }
  }

  async file(file: string, mayBeOther: boolean): Promise<void> {
    if (mayBeOther ? /\.zip$/i.test(file) : await isZip(file)) return this.#zip(file);
    if (statSync(file).size > FILE_BYTES) throw new Error(`${file} is too large`);
    if (!this.#take(readFileSync(file), mayBeOther ? file : 'its JSON') && !mayBeOther)
      throw new Error('it holds no OSV advisory');
  }

  #isNew(key: string, stamp: string | number): boolean {
    this.stamps.set(key, stamp);
    return this.#before.get(key) !== stamp;
  }

  #take(bytes: Buffer, label: string): boolean {
    const reports = reportsIn(bytes, label);
    for (const report of reports ?? []) this.reports.push(report);
    return reports !== undefined;
  }

  async #zip(file: string): Promise<void> {
    const zip = await promisify<string, Options, ZipFile>(yauzl.open)(file, { lazyEntries: true, autoClose: false });
    const read = async (entry: Entry): Promise<void> => {
      const { fileName, crc32, uncompressedSize } = entry;
      if (!/\.json$/i.test(fileName) || /(^|\/)\./.test(fileName) || !this.#isNew(fileName, crc32)) return;
      if (Math.max(uncompressedSize, entry.compressedSize) > FILE_BYTES) throw new Error(`${fileName} is too large`);
      // A stream to inflate each of so many small files would take longer than all the rest.
      const raw = await new Promise<NodeJS.ReadableStream>((resolve, reject) =>
        zip.openReadStream(entry, { decodeFileData: false } as never, (error, stream) =>
          error ? reject(error) : resolve(stream),
        ),
      ).then(buffer);
      this.#take(entry.isCompressed() ? inflateRawSync(raw, { maxOutputLength: FILE_BYTES }) : raw, fileName);
    };
    await new Promise((resolve, reject) => {
      zip.on('error', reject).on('end', resolve);
      zip.on('entry', (entry: Entry) => void read(entry).then(() => zip.readEntry(), reject));
      zip.readEntry();
    }).finally(() => zip.close());
  }
}

async function isZip(file: string): Promise<boolean> {
  const handle = await open(file);
  const { buffer: start } = await handle.read(Buffer.alloc(2), 0, 2, 0).finally(() => handle.close());
  return start.toString() === 'PK';
}

export class OsvFeed {
  readonly #source: string;
  readonly #http: Http;
  #stamps: ReadonlyMap<string, string | number> = new Map();
  #etag: string | undefined;

  constructor(source: string, http: Http) {
    this.#source = source;
    this.#http = http;
  }

  /** Hands over the advisories that are new since `take` last succeeded: all of them, or none if any is broken. */
  async read(take: (reports: readonly Report[]) => Promise<void>): Promise<void> {
    const reading = new Reading(this.#stamps);
    let etag = this.#etag;
    try {
      if (isUrl(this.#source)) etag = await this.#download(reading);
      else await reading.path(this.#source);
    } catch (cause) {
      const isAbsent = cause instanceof TufguardError || (cause instanceof Error && 'syscall' in cause);
      throw new TufguardError(
        isAbsent ? 'FEED_UNREACHABLE' : 'FEED_INVALID',
        `The malware feed ${redact(this.#source)} cannot be read: ${messageOf(cause)}`,
        { hint: 'The advisories that were read before stay in force. Mend the feed; it is tried again.', cause },
      );
    }
    await take(reading.reports);
    if (reading.stamps.size > 0) this.#stamps = reading.stamps;
    this.#etag = etag;
  }

  async #download(reading: Reading): Promise<string | undefined> {
    const dir = await mkdtemp(join(tmpdir(), 'tufguard-feed-'));
    const file = join(dir, 'feed');
    try {
      const info = await this.#http.download(
        this.#source,
        { maxBytes: FEED_BYTES, etag: this.#etag },
        async (body, info) => {
          await pipeline(body, createWriteStream(file));
          return info;
        },
      );
      if (info.unchanged) return this.#etag;
      await reading.file(file, false);
      return info.header('etag');
    } finally {
      await rm(dir, { recursive: true, force: true });
    }
  }
}
