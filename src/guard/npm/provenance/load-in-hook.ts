import { existsSync, realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { delimiter, dirname, join } from 'node:path';
import { TufguardError } from '../../../base/errors.js';
import { readIfPresent } from '../../../base/files.js';
import { digestOf } from '../../../tuf/hashes.js';

/** The SHA-256 of the file that was built with this hook. The build fills it in. */
declare const SIGSTORE_DIGEST: string;
const FILE = 'provenance/sigstore.cjs';

/** Loads the committed verifier. Until a new rule's project has one, the same bytes from an installed tufguard do. */
export function loadSigstore(): Promise<typeof import('./sigstore.js')> {
  const programs = (process.env.PATH ?? '').split(delimiter).map((dir) => join(dir, 'tufguard'));
  const installed = programs
    .filter((file) => existsSync(file))
    .map((file) => join(realpathSync(file), '../../hook', FILE));
  const file = [join(dirname(__filename), FILE), ...installed].find(
    (candidate) => digestOf('sha256', readIfPresent(candidate) ?? '') === SIGSTORE_DIGEST,
  );
  if (file !== undefined) return Promise.resolve(createRequire(__filename)(file) as typeof import('./sigstore.js'));
  throw new TufguardError(
    'CONFIG_HOOK',
    `A policy rule requires provenance, and the hook's ${FILE} is missing or changed.`,
    {
      hint: 'Run "tufguard protect --update" and commit what it adds.',
    },
  );
}
