import type { TufguardError } from '../../base/errors.js';
import type { LockEntry } from '../../lockfiles/composer.js';
import type { Target } from '../../tuf/client.js';

export interface Admission {
  /** It agrees with its signed index. */
  readonly isSigned?: boolean;
  /** The signed archive that the entry's bytes must match. */
  readonly archive?: Target;
}

export interface Verdict extends Admission {
  readonly entry: LockEntry;
  readonly error?: TufguardError;
}
