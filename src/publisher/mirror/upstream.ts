import { appendFile, rm } from 'node:fs/promises';
import { type Dict, optionalString, own } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { ANY_REGISTRY, archiveTarget, indexTarget, NPM_REGISTRY, scopeOf } from '../../base/npm/names.js';
import { type Manifest, type Packument, parsePackument } from '../../base/npm/packument.js';
import { normalizeRegistry, redact } from '../../base/urls.js';
import { collect } from '../../net/body.js';
import { Http } from '../../net/http.js';
import { networkFromNpmrc, type Npmrc, registriesIn } from '../../net/npmrc.js';
import { toSri } from '../../tuf/hashes.js';
import { type Blob, blobOf, type Content } from '../asked/content.js';
import { withFilesDigest } from '../ecosystems/npm/files-digest.js';

export interface UpstreamVersion {
  readonly name: string;
  readonly version: string;
  readonly manifest: Manifest;
  /** What lockfiles say that its digest is. */
  readonly locked: string[];
}

/** Most archives are smaller, and so need not be written twice. */
const IN_MEMORY_BYTES = 512 * 1024;
const ALGORITHMS = ['sha512', 'sha256', 'sha1'] as const;

/** Every digest that the registry and the lockfiles state, as SRI, with who states it. */
function claimsOf({ manifest, locked }: UpstreamVersion): { by: string; sri: string }[] {
  const shasum = optionalString(manifest.dist.shasum);
  const split = (by: string, integrity = ''): { by: string; sri: string }[] =>
    integrity.split(/\s+/).map((sri) => ({ by, sri: sri.replace(/\?.*/, '') }));
  return [
    ...split('the registry', optionalString(manifest.dist.integrity)),
    ...split('the registry', shasum && toSri('sha1', shasum)),
    ...locked.flatMap((integrity) => split('the lockfile', integrity)),
  ].filter(({ sri }) => ALGORITHMS.some((algorithm) => sri.startsWith(`${algorithm}-`)));
}

/** The first stated digest that the given ones contradict. */
export function contradiction(
  version: UpstreamVersion,
  digests: Dict<string | undefined>,
): { by: string; sri: string; actual: string } | undefined {
  for (const claim of claimsOf(version)) {
    const algorithm = claim.sri.slice(0, claim.sri.indexOf('-'));
    const hex = digests[algorithm];
    if (hex !== undefined && toSri(algorithm, hex) !== claim.sri) return { ...claim, actual: toSri(algorithm, hex) };
  }
  return undefined;
}

async function receive(body: AsyncIterable<Buffer>, file: string): Promise<Content> {
  const chunks: Buffer[] = [];
  let [held, isSpilled] = [0, false];
  for await (const chunk of body) {
    chunks.push(chunk);
    if ((held += chunk.length) <= IN_MEMORY_BYTES) continue;
    // An earlier attempt may have left a part.
    if (!isSpilled) await rm(file, { force: true });
    await appendFile(file, Buffer.concat(chunks.splice(0)));
    [held, isSpilled] = [0, true];
  }
  if (!isSpilled) return Buffer.concat(chunks);
  await appendFile(file, Buffer.concat(chunks));
  return { file };
}

/** The registries that packages are mirrored from, reached as npm is configured to reach them. */
export class Upstream {
  readonly http: Http;
  readonly #registries: Dict<string>;

  /** Paths in `npmrc` are relative to `cwd`. */
  constructor(npmrc: Npmrc, cwd: string, registries = registriesIn(npmrc)) {
    this.http = new Http({ ...networkFromNpmrc(npmrc, cwd), offline: false });
    this.#registries = registries;
  }

  registryOf(name: string): string {
    return normalizeRegistry(
      own(this.#registries, scopeOf(name) ?? 'default') ?? this.#registries.default ?? NPM_REGISTRY,
    );
  }

  async index(name: string): Promise<Packument> {
    return (await this.indexSince(name)).index as Packument;
  }

  /** Has no index if upstream's is still the one with that ETag. */
  indexSince(name: string, etag?: string): Promise<{ index?: Packument; etag?: string }> {
    indexTarget(name);
    const options = { maxBytes: LIMITS.indexBytes, headers: { accept: 'application/json' }, etag };
    return this.http.download(this.registryOf(name) + name.replace('/', '%2f'), options, async (body, info) => {
      const bytes = await collect(body);
      return info.unchanged ? { etag } : { index: parsePackument(bytes, name), etag: info.header('etag') };
    });
  }

  archiveUrl({ name, version, manifest }: UpstreamVersion): string {
    const registry = this.registryOf(name);
    const url = URL.parse(optionalString(manifest.dist.tarball) ?? archiveTarget(name, version), registry);
    if (!url || !/^https?:$/.test(url.protocol)) {
      throw new TufguardError('INDEX_INVALID', 'Its archive has no http or https URL.', {
        hint: "Tell the registry's owner.",
      });
    }
    const href = url.origin + url.pathname + url.search;
    // As npm does: a proxy that passes indexes through unchanged still serves the archives.
    const alias = [NPM_REGISTRY, ANY_REGISTRY].find((prefix) => href.startsWith(prefix));
    return alias === undefined ? href : registry + href.slice(alias.length);
  }

  /** The archive's URL as a signed index has it when the archive stays where it is. */
  portableUrl(version: UpstreamVersion): string {
    const [url, registry] = [this.archiveUrl(version), this.registryOf(version.name)];
    return url.startsWith(registry) ? ANY_REGISTRY + url.slice(registry.length) : url;
  }

  /** Downloads an archive, to `file` if it is large, and holds it against every digest that was stated for it. */
  async download(version: UpstreamVersion, file: string, maxBytes: number = LIMITS.archiveBytes): Promise<Blob> {
    if (claimsOf(version).length === 0) {
      const hint = 'Download it, check it yourself, and use "tufguard repo add".';
      throw new TufguardError('INTEGRITY_MISSING', 'Neither the registry nor a lockfile states its digest.', { hint });
    }
    const url = this.archiveUrl(version);
    const registry = this.registryOf(version.name);
    const options = { maxBytes, registry, headers: { 'accept-encoding': 'identity' } };
    let encoded = false as boolean;
    const fetch = async (raw: boolean): Promise<Blob> => {
      const content = await this.http.download(url, { ...options, raw }, (body, { encoding = 'identity' }) => {
        encoded = encoding !== 'identity';
        return receive(body, file);
      });
      return blobOf(content);
    };
    const wrongIn = ({ sha1, sha256, sha512 }: Blob): ReturnType<typeof contradiction> =>
      contradiction(version, { sha1, sha256, sha512 });
    let blob = await fetch(true);
    // Hosts label a .tgz as gzip-encoded whether or not they encoded it again.
    if (encoded && wrongIn(blob)) blob = await fetch(false);
    const wrong = wrongIn(blob);
    if (!wrong) return withFilesDigest(blob);
    throw new TufguardError('ARCHIVE_MISMATCH', `${redact(url)} does not have the digest that ${wrong.by} states.`, {
      details: [`stated   ${wrong.sri}`, `received ${wrong.actual}`],
      hint: "It was not signed. Tell the registry's owner; a mirror or proxy may have changed the file.",
    });
  }

  close(): Promise<void> {
    return this.http.close();
  }
}
