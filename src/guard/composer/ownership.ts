import { asTufguardError, codeOf, TufguardError } from '../../base/errors.js';
import type { Catalog, Listing } from './catalog.js';
import type { Router } from './routing.js';

/** The protected repository that a name belongs to, and its entry for one version. */
export interface Owner {
  readonly catalog: Catalog;
  readonly listed: Listing['versions'][number] | undefined;
  /** Set if the name's index is signed, and its host serves another. */
  readonly mismatch?: TufguardError;
}

/**
 * A lockfile does not say which repository an entry came from, so a name belongs to the first protected repository
 * that signs it, wherever the lockfile points.
 */
export async function ownerOf(router: Router, name: string, version?: string): Promise<Owner | undefined> {
  let owner: Owner | undefined;
  for (const route of router.routes()) {
    const { catalog } = route;
    if (!catalog || !route.serves(name)) continue;
    // Only a name's own index says by being signed that the name is there.
    await catalog.root();
    const listing = await catalog.listing(name, version).catch((error: unknown) => {
      if (codeOf(error) !== 'INDEX_MISMATCH') throw error;
      return asTufguardError(error);
    });
    if (listing instanceof TufguardError) return { catalog, listed: undefined, mismatch: listing };
    if (!listing) continue;
    const listed = listing.versions.find((candidate) => candidate.version === version);
    if (listed) return { catalog, listed };
    owner ??= { catalog, listed };
    if (route.canonical) break;
  }
  return owner;
}
