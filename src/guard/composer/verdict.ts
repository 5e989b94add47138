import type { Dict } from '../../base/data.js';
import type { TufguardError } from '../../base/errors.js';
import type { LockEntry } from '../../lockfiles/composer.js';
import type { Target } from '../../tuf/client.js';

export interface Admission {
  /** It agrees with its signed index. */
  readonly isSigned?: boolean;
  /** The signed archive that the entry's bytes must match. */
  readonly archive?: Target;
  /** Where the repository keeps that archive, if not at the entry's URL. */
  readonly copy?: string;
  /** The composer.json of a path repository's package, if that has changed since it was locked. */
  readonly current?: Dict;
}

export interface Verdict extends Admission {
  readonly entry: LockEntry;
  readonly error?: TufguardError;
}
