/** Each JavaScript manager's lockfiles. */
export const LOCKFILES = {
  npm: ['package-lock.json', 'npm-shrinkwrap.json'],
  pnpm: ['pnpm-lock.yaml'],
  yarn: ['yarn.lock'],
  bun: ['bun.lock', 'bun.lockb'],
  deno: ['deno.lock'],
};

export const LOCKFILE_NAMES = Object.values(LOCKFILES).flat();
