import { HOOK_DIR, NO_LINT } from '../../project/places.js';

/** Set for a Bun that runs behind the gateway, to the folder that it installs. Its scripts do not inherit it. */
export const VERIFIED = 'TUFGUARD_BUN';

export const SCANNER_FILE = `${HOOK_DIR}/bun-scanner.mjs`;

export const SCANNER = `${NO_LINT}
// Bun asks this before it installs. It cannot verify from here, so it stops an install that tufguard did not start.
import { execFileSync } from 'node:child_process';
import { readFileSync, realpathSync } from 'node:fs';

// Bun tells a scanner nothing of its command line, so this asks the system.
function installsNothing() {
  try {
    const args =
      process.platform === 'linux'
        ? readFileSync(\`/proc/\${process.ppid}/cmdline\`, 'utf8').split('\\0')
        : execFileSync('ps', ['-o', 'args=', '-p', String(process.ppid)], { encoding: 'utf8' }).split(/\\s+/);
    // Dependabot and Renovate, known by these variables, run no script and keep nothing but the lockfile.
    const isBot = process.env.DEPENDABOT || process.env.CONTAINERBASE_CACHE_DIR;
    if (isBot && args.includes('--ignore-scripts')) return true;
    return args.includes('--lockfile-only') || args.includes('--dry-run');
  } catch {
    return false;
  }
}

export const scanner = {
  version: '1',
  scan: async ({ packages }) =>
    packages.length === 0 || process.env.${VERIFIED} === realpathSync('.') || installsNothing()
      ? []
      : [
          {
            level: 'fatal',
            package: packages[0].name,
            url: null,
            description:
              'tufguard: this install is not verified (UNVERIFIED_INSTALL). Run "tufguard bun install", or "node ${HOOK_DIR}/guard.cjs bun install".',
          },
        ],
};
`;
