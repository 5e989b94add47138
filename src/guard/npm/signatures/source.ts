/**
 * npm's signatures as a source of trust. TUF delivers npm's keys, and a key vouches for a name, a version and a digest.
 * All else that a registry says is unsigned: the list of versions, their times, dependencies and scripts.
 */
import { type Dict, dict, memo, optionalString, own, stringEntries } from '../../../base/data.js';
import { asTufguardError, codeOf, TufguardError } from '../../../base/errors.js';
import { LIMITS } from '../../../base/limits.js';
import { archiveTarget } from '../../../base/npm/names.js';
import { INSTALL_SCRIPTS, type Manifest, type Packument } from '../../../base/npm/packument.js';
import { digestOf } from '../../../tuf/hashes.js';
import type { Guard } from '../../guard.js';
import type { Repository } from '../../repository.js';
import type { SignedArchive, Signing } from '../../signing.js';
import { endVerdicts } from '../../verdicts.js';
import { NPM_SIGNER } from '../../verified-file.js';
import { ABBREVIATED, FULL, indexUrl, liveIndex } from '../live-index.js';
import type { PackageId, TrustSource } from '../source.js';
import { type NpmKey, npmKeysFrom, verifyNpmSignature } from './keys.js';

/** What a registry said of a version, as it is kept per user. Its signature is verified again at every use. */
interface Statement {
  readonly dist: Dict;
  /** When it was published; from an abbreviated index, a time that is no earlier. */
  readonly time?: unknown;
}

interface Found {
  readonly archive: SignedArchive;
  readonly time: unknown;
}

export interface SignatureRoute {
  /** Holds npm's keys. */
  readonly repository: Repository;
  /** The host that the manager asks. */
  readonly registry: string;
  /** The host to ask for signatures. */
  readonly signatures: string;
  readonly isUsualUrl: (id: PackageId, url: string) => boolean;
}

const keyLists = new WeakMap<Repository, Promise<NpmKey[]>>();

function statementOf(manifest: unknown, time?: unknown): Statement {
  const { integrity, signatures } = dict(dict(manifest).dist);
  return { dist: { integrity, signatures }, time };
}

function statementsIn(index: Packument | undefined): Map<string, Statement> {
  const timeOf = (version: string): unknown => own(dict(index?.time), version) ?? index?.modified;
  const versions = Object.entries(index?.versions ?? {});
  return new Map(versions.map(([version, manifest]) => [version, statementOf(manifest, timeOf(version))]));
}

function parsed(bytes: Buffer | undefined): Dict {
  try {
    return dict(JSON.parse(bytes?.toString() ?? '{}'));
  } catch {
    return {};
  }
}

export class SignatureSource implements TrustSource {
  readonly signsIndexes = false;
  readonly #guard: Guard;
  readonly #route: SignatureRoute;
  readonly #indexes = new Map<string, Promise<Packument | undefined>>();
  readonly #statements = new Map<string, Promise<Map<string, Statement>>>();
  readonly #signed = new Map<string, Promise<Found>>();

  constructor(guard: Guard, route: SignatureRoute) {
    this.#guard = guard;
    this.#route = route;
  }

  signing(id: PackageId): Signing {
    const signed = (): Promise<Found> => memo(this.#signed, `${id.name}@${id.version}`, () => this.#find(id));
    return {
      archive: async () => (await signed()).archive,
      releasedAt: async () => (await signed()).time,
      require(_archive, { pattern, signedBy, attestations, custom }) {
        if (!(signedBy ?? attestations ?? custom)) return Promise.resolve();
        const message = `The policy rule "${pattern}" needs TUF roles or metadata, and ${id.name} has only npm's signature.`;
        const hint = 'Narrow the pattern, or take the package from a signed registry.';
        return Promise.reject(new TufguardError('SIGNER_MISSING', message, { hint }));
      },
    };
  }

  /** The live index, less what would let its editor run code or lead a manager past the fetch gate. */
  index(name: string): Promise<Packument | undefined> {
    return memo(this.#indexes, name, async () => {
      const { registry, isUsualUrl } = this.#route;
      const index = await liveIndex(this.#guard.http, registry, name);
      const defused = ([version, { scripts, ...manifest }]: [string, Manifest]): [string, Manifest] => {
        const listed = optionalString(manifest.dist.tarball) ?? '';
        const tarball = isUsualUrl({ name, version }, listed) ? listed : registry + archiveTarget(name, version);
        // npm would run the index's scripts; given only the flag, it reads them from the archive. They stay under
        // names that nothing runs, since Yarn searches them for node-gyp.
        const inert = stringEntries(scripts).map(([event, command]) => [`listed:${event}`, command] as const);
        const flag = INSTALL_SCRIPTS.some((event) => dict(scripts)[event]) && { hasInstallScript: true };
        return [
          version,
          { ...manifest, ...flag, scripts: Object.fromEntries(inert), dist: { ...manifest.dist, tarball } },
        ];
      };
      return index && { ...index, versions: Object.fromEntries(Object.entries(index.versions).map(defused)) };
    });
  }

  warmUp(): Promise<NpmKey[]> {
    const { repository } = this.#route;
    const keys = keyLists.get(repository) ?? npmKeysFrom(repository);
    keyLists.set(repository, keys);
    return keys;
  }

  /** Takes the first answer that is signed and old enough: the stored one, then the registry's, smallest first. */
  async #find({ name, version }: PackageId): Promise<Found> {
    const guard = this.#guard;
    const path = archiveTarget(name, version);
    const keys = await this.warmUp();
    // By host, since the time is that host's word.
    const file = `signatures/${digestOf('sha256', this.#route.signatures + path)}`;
    const { offline } = guard.http.settings;
    const before = guard.cache.read(file);
    const store = (statement?: Statement): void => {
      const text = statement && JSON.stringify({ format: 1, ...statement });
      // Receipts may rest on what was stored.
      if (before && before.toString() !== text) endVerdicts(guard.cache);
      if (text === undefined) guard.cache.remove(file);
      else guard.cache.write(file, text);
    };
    const stored = guard.afresh && !offline ? {} : parsed(before);
    const kept = stored.format === 1 ? statementOf(stored, stored.time) : undefined;
    const sources = [
      (): Promise<Statement | undefined> => Promise.resolve(kept),
      ...(offline && kept ? [] : this.#questions({ name, version })),
    ];

    let best: Found | undefined;
    let refusal: TufguardError | undefined;
    let isListed = false;
    for (const ask of sources) {
      const statement = await ask();
      isListed = statement !== undefined;
      if (!statement) continue;
      try {
        const { hashes, key } = verifyNpmSignature(keys, { name, version, ...statement }, guard.now);
        guard.mayChangeAt(key.end);
        best = { archive: { path, hashes, role: NPM_SIGNER, chain: [], keyid: key.id }, time: statement.time };
      } catch (error) {
        refusal = asTufguardError(error);
        continue;
      }
      if (statement !== kept) store(statement);
      if (guard.isOldEnough(name, version, statement.time)) return best;
    }
    if (best && isListed) return best;
    store(undefined);
    if (refusal && isListed) throw refusal;
    const message = `${this.#route.signatures} does not list ${name}@${version}: it was taken down, or never published there.`;
    throw new TufguardError('UNSIGNED', message, {
      hint: 'Update to another version. If it is private, route its scope in the project or add an "allow" rule.',
    });
  }

  /** Mirrors strip signatures from some documents only, so a smaller one that lacks them decides nothing. */
  #questions({ name, version }: PackageId): (() => Promise<Statement | undefined>)[] {
    const { http, policy } = this.#guard;
    const { registry, signatures } = this.#route;
    const resolved = signatures === registry ? this.#indexes.get(name) : undefined;
    const fromIndex = (accept: string) => async (): Promise<Statement | undefined> => {
      const load = async (): Promise<Map<string, Statement>> =>
        statementsIn(await (resolved ?? liveIndex(http, signatures, name, accept)));
      return (await memo(this.#statements, `${name} ${accept}`, load)).get(version);
    };
    if (resolved) return [fromIndex(FULL)];
    const fromVersion = async (): Promise<Statement | undefined> => {
      const url = `${indexUrl(signatures, name)}/${encodeURIComponent(version)}`;
      const bytes = await http.bytes(url, { maxBytes: LIMITS.indexBytes, headers: { accept: FULL } }).catch((error) => {
        // Not every registry has this route, and npm's has answered it with 401 for public scoped names.
        if (['NOT_FOUND', 'HTTP_STATUS', 'HTML_RESPONSE', 'UNAUTHORIZED'].includes(codeOf(error) ?? ''))
          return undefined;
        throw error;
      });
      return bytes && statementOf(parsed(bytes));
    };
    // A version's own document has no time.
    const needsTime = policy.minimumAge(name, version).ms > 0;
    return [...(needsTime ? [] : [fromVersion]), fromIndex(ABBREVIATED), fromIndex(FULL)];
  }
}
