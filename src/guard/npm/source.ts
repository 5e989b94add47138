import { dict, memo, own } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { archiveTarget, indexTarget, isVersion } from '../../base/npm/names.js';
import { originOf, type Want, whyWithheld } from '../../base/npm/origin.js';
import { archiveUrl, type Packument, parsePackument, pickVersion } from '../../base/npm/packument.js';
import type { Target } from '../../tuf/client.js';
import type { Repository } from '../repository.js';
import { signedIn, type Signing } from '../signing.js';
import { Wants } from './wants.js';

export interface PackageId {
  readonly name: string;
  readonly version: string;
}

/** Who answers "which bytes are name@version?" for the names of one route. Nothing else differs between the ways in. */
export interface TrustSource {
  /** If not, an index is only the registry's word, and what a version depends on is read from its archive. */
  readonly signsIndexes: boolean;
  signing(id: PackageId): Signing;
  /** The whole index, with archive URLs that the gates know. Undefined if the package is unknown. */
  index(name: string): Promise<Packument | undefined>;
  /** Starts on the metadata. */
  warmUp(): Promise<unknown>;
  /** Has a signing proxy sign what is lacking. Resolves to its reason if it does not. Any other host is not asked. */
  supply?(want: Want): Promise<TufguardError | undefined>;
  /** Why versions that an index lists, and that are not fetched yet, cannot be had now. */
  outage?(): TufguardError | undefined;
}

function notFetched(what: string): TufguardError {
  return new TufguardError(
    'NOT_FETCHED',
    `${what} is not revoked, but the registry has not fetched it, and cannot now.`,
    {
      hint: "Try again later, or tell the registry's operator. What it has fetched can still be installed.",
    },
  );
}

/** A registry that signs every index and archive as a TUF target. */
export class TufSource implements TrustSource {
  readonly signsIndexes = true;
  readonly #repository: Repository;
  readonly #registry: string;
  readonly #indexes = new Map<string, Promise<Packument>>();
  readonly #supplied = new Map<string, Promise<TufguardError | undefined>>();

  /** `registry` is the host that the manager asks. */
  constructor(repository: Repository, registry: string) {
    this.#repository = repository;
    this.#registry = registry;
  }

  signing({ name, version }: PackageId): Signing<Target> {
    const [id, path] = [`${name}@${version}`, archiveTarget(name, version)];
    const time = async (): Promise<unknown> => own(dict((await this.index(name))?.time), version);
    const signing = signedIn({ repository: this.#repository, path, time }, id);
    const archive = async (): Promise<Target> => {
      const problem = await this.supply({ name, range: version });
      if (await this.#repository.find(path)) return signing.archive();
      const index = await this.index(name).catch(() => undefined);
      const isOnlyListed = own(index?.versions, version) && originOf(index)?.kept.includes(version) === false;
      const reason = (index && whyWithheld(index, version)) ?? problem ?? (isOnlyListed ? notFetched(id) : undefined);
      return reason ? Promise.reject(reason) : signing.archive();
    };
    return { ...signing, archive };
  }

  /** As the newest metadata of this install has it. */
  async index(name: string): Promise<Packument | undefined> {
    const target = await this.#repository.find(indexTarget(name));
    if (!target) return undefined;
    return memo(this.#indexes, `${name} ${Object.values(target.hashes).join()}`, async () => {
      const index = parsePackument(await this.#repository.readStored(target.path, target, 'index'), name);
      for (const [version, manifest] of Object.entries(index.versions)) {
        (manifest.dist as Record<string, unknown>).tarball = archiveUrl(name, version, manifest, this.#registry);
      }
      return index;
    });
  }

  async supply(want: Want): Promise<TufguardError | undefined> {
    await this.warmUp();
    if (this.#repository.upstream === undefined) return undefined;
    const { name, range = '*', tree } = want;
    const isMet = async (): Promise<boolean> => {
      // A locked version needs no index.
      if (!tree && isVersion(range)) return (await this.#repository.find(archiveTarget(name, range))) !== undefined;
      const index = await this.index(name);
      const version = index && pickVersion(index, range);
      return version !== undefined && (originOf(index)?.kept.includes(version) ?? true);
    };
    return memo(this.#supplied, `${name} ${range} ${tree}`, () => Wants.of(this.#repository).ask(want, isMet));
  }

  outage(): TufguardError | undefined {
    return (
      Wants.of(this.#repository).outage ??
      (this.#repository.upstream === 'up' ? undefined : notFetched('A newer version'))
    );
  }

  async warmUp(): Promise<unknown> {
    return (await this.#repository.client()).refresh();
  }
}
