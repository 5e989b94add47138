import { writeFile } from 'node:fs/promises';
import { type Dict, dict, memo, optionalString } from '../../base/data.js';
import { messageOf, TufguardError, undefinedIfMissing } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { readData } from '../../base/text.js';
import { redact } from '../../base/urls.js';
import { IndexFiles } from '../../guard/composer/catalog.js';
import { locateRepository, servesName } from '../../guard/composer/routing.js';
import { type ComposerFiles, type ComposerSettings, readSettings } from '../../guard/composer/settings.js';
import { networkOf } from '../../net/composer-network.js';
import { Http } from '../../net/http.js';
import { findProject, findRootFile } from '../../project/project.js';
import { type Blob, blobOf } from '../asked/content.js';
import { checkZip } from '../ecosystems/composer/zip.js';

const PACKAGIST = { type: 'composer', url: 'https://repo.packagist.org' };

/** One version as a repository lists it. */
export interface Offered {
  readonly name: string;
  /** Normalised. */
  readonly version: string;
  readonly manifest: Dict;
  readonly from: IndexFiles;
}

/** Whether a file's `repositories` switch Packagist off, or put another in its place. */
function dropsPackagist({ repositories }: Dict): boolean {
  const keyed = Array.isArray(repositories) ? repositories.map(dict) : [dict(repositories)];
  return keyed.some((entry) => 'packagist.org' in entry || 'packagist' in entry || entry.name === 'packagist.org');
}

/** The repositories that packages are mirrored from, in Composer's order and with its credentials. */
export class ComposerUpstream {
  readonly settings: ComposerSettings;
  readonly #entries: Dict[];
  readonly #signed: ReadonlySet<string | undefined>;
  readonly #http: Http;
  readonly #indexes = new Map<string, IndexFiles>();

  /** `known` are the repositories that the mirror at `self` has taken packages from before. */
  constructor(files: ComposerFiles, self: string, from: string | undefined, known: readonly string[]) {
    this.settings = readSettings({ sources: [] }, files);
    const { dir, manifest, repositories } = this.settings;
    const entryOf = (url: string): Dict => ({ type: 'composer', url });
    const isOff = [manifest, dict(readData(`${files.home}/config.json`))].some(dropsPackagist);
    const usual = isOff || (known.length > 0 && Object.keys(manifest).length === 0) ? [] : [PACKAGIST];
    const all = from === undefined ? [...repositories, ...usual, ...known.map(entryOf)] : [entryOf(from)];
    this.#entries = all.filter(
      ({ type, url }) => type === 'composer' && (locateRepository(url)?.registry ?? self) !== self,
    );
    const project = findProject(dir);
    const registries =
      from === undefined ? this.#entries.flatMap(({ url }) => locateRepository(url)?.registry ?? []) : [];
    this.#signed = new Set(
      registries.filter((url) => project && (project.config.repositories?.[url] ?? findRootFile(project, url))),
    );
    this.#http = new Http({
      ...networkOf({ ...this.settings, repositories: [...repositories, ...all] }),
      offline: false,
    });
  }

  /** Whether the project verifies that repository itself, so that a copy would only hide its revocations. */
  isSigned({ url }: IndexFiles): boolean {
    return this.#signed.has(url);
  }

  /** A name's versions in the first repository that has it, or in `origin`. Branches only if `wanted` is not a release. */
  async versions(name: string, wanted?: string, origin?: string): Promise<Offered[]> {
    const recorded = this.#entries.filter(({ url }) => locateRepository(url)?.registry === origin);
    const offered: Offered[] = [];
    for (const entry of recorded.length > 0 ? recorded.slice(0, 1) : this.#entries) {
      const from = servesName(entry, name) ? this.#indexesOf(entry) : undefined;
      const listing = await from?.listing(name, wanted);
      if (!from || !listing) continue;
      offered.push(...listing.versions.map((listed) => ({ ...listed, from })));
      if (entry.canonical !== false) break;
    }
    return offered;
  }

  /** Downloads an archive to a file. GitHub states no digest, so often TLS alone vouches for it, this once. */
  async download(
    { manifest }: Offered,
    file: string,
    shasums: readonly unknown[],
  ): Promise<{ blob: Blob; packed?: Dict }> {
    const { type, url, shasum } = dict(manifest.dist);
    const isInsecure = this.settings.layers.findLast((layer) => 'secure-http' in layer)?.['secure-http'] === false;
    const address = URL.parse(optionalString(url) ?? '');
    const isLoopback = /^(localhost|127\.0\.0\.1|\[::1\])$/.test(address?.hostname ?? '');
    if (address?.protocol !== 'https:' && !(address?.protocol === 'http:' && (isInsecure || isLoopback))) {
      throw new TufguardError('INDEX_INVALID', `Its archive, ${redact(String(url))}, has no https URL.`, {
        hint: 'Tell the repository\'s owner. For an http URL, set "secure-http" to false in Composer\'s configuration.',
      });
    }
    const options = { maxBytes: LIMITS.archiveBytes, headers: { 'accept-encoding': 'identity' } };
    await this.#http.download(address.href, options, (body) => writeFile(file, body));
    const blob = await blobOf({ file });
    const wrong = [shasum, ...shasums].map(optionalString).find((stated) => stated && stated !== blob.sha1);
    if (wrong) {
      throw new TufguardError('ARCHIVE_MISMATCH', `${redact(address.href)} does not have its stated shasum.`, {
        details: [`stated   ${wrong}`, `received ${blob.sha1}`],
        hint: "It was not signed. Tell the repository's owner; a mirror or proxy may have changed the file.",
      });
    }
    if (type !== 'zip') return { blob };
    const packed = await checkZip({ file }, { lenient: true }).catch((cause) => {
      throw new TufguardError('ARCHIVE_INVALID', `${redact(address.href)} is not a sound zip: ${messageOf(cause)}.`, {
        hint: 'It was not signed. Try again, and check your credentials for that host.',
      });
    });
    return { blob, packed };
  }

  close(): Promise<void> {
    return this.#http.close();
  }

  #indexesOf(entry: Dict): IndexFiles | undefined {
    const located = locateRepository(entry.url);
    if (!located) return undefined;
    const { registry, rootUrl } = located;
    const load = (_path: string, url: string): Promise<Buffer | undefined> => {
      const bytes = this.#http.bytes(url, { maxBytes: LIMITS.indexBytes });
      return url === rootUrl ? bytes : bytes.catch(undefinedIfMissing);
    };
    return memo(this.#indexes, registry, () => new IndexFiles(registry, rootUrl, load));
  }
}
