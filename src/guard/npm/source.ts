import { dict, memo, own } from '../../base/data.js';
import { archiveTarget, indexTarget } from '../../base/npm/names.js';
import { archiveUrl, type Packument, parsePackument } from '../../base/npm/packument.js';
import type { Target } from '../../tuf/client.js';
import type { Repository } from '../repository.js';
import { signedIn, type Signing } from '../signing.js';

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
}

/** A registry that signs every index and archive as a TUF target. */
export class TufSource implements TrustSource {
  readonly signsIndexes = true;
  readonly #repository: Repository;
  readonly #registry: string;
  readonly #indexes = new Map<string, Promise<Packument | undefined>>();

  /** `registry` is the host that the manager asks. */
  constructor(repository: Repository, registry: string) {
    this.#repository = repository;
    this.#registry = registry;
  }

  signing({ name, version }: PackageId): Signing<Target> {
    const time = async (): Promise<unknown> => own(dict((await this.index(name))?.time), version);
    return signedIn({ repository: this.#repository, path: archiveTarget(name, version), time }, `${name}@${version}`);
  }

  index(name: string): Promise<Packument | undefined> {
    return memo(this.#indexes, name, async () => {
      const target = await this.#repository.find(indexTarget(name));
      if (!target) return undefined;
      const index = parsePackument(await this.#repository.readStored(target.path, target, 'index'), name);
      for (const [version, manifest] of Object.entries(index.versions)) {
        (manifest.dist as Record<string, unknown>).tarball = archiveUrl(name, version, manifest, this.#registry);
      }
      return index;
    });
  }

  async warmUp(): Promise<unknown> {
    return (await this.#repository.client()).refresh();
  }
}
