/**
 * pnpm 9 and 10 before 10.13 have no `updateConfig`, or do not wait for it. Right after loading the pnpmfile each of
 * them runs `config.hooks = ...`, so a setter that lasts for that one statement gets the configuration. These versions
 * no longer change, and one that does not spring the trap is stopped.
 */
import { existsSync, readFileSync } from 'node:fs';
import Module from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { type Dict, dict } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { printError } from '../../base/terminal.js';

const PNPM_CODE = /[\\/]dist[\\/]pnpm\.cjs$/;

/** Goes by the package that holds pnpm's code, which is in the module cache however pnpm was started. */
export function isOlderPnpm(): boolean {
  const code = Object.keys(require.cache).find((file) => PNPM_CODE.test(file));
  if (code === undefined) return false;
  const { version } = dict(JSON.parse(readFileSync(join(dirname(code), '../package.json'), 'utf8')));
  const [major = 0, minor = 0] = String(version).split('.').map(Number);
  return major < 10 || (major === 10 && minor < 13);
}

/**
 * With a relative lockfileDir, pnpm 9 and 10 hand `require` a relative path, which it takes for a package's. The
 * project then has us loaded first, as the global pnpmfile, and for the rest of this tick the others are found.
 */
export function findRelativePnpmfiles(): void {
  const loader = Module as unknown as { _resolveFilename: (request: string, ...rest: unknown[]) => string };
  const original = loader._resolveFilename;
  loader._resolveFilename = (request, parent, ...rest) => {
    const isMeant = PNPM_CODE.test(String(dict(parent).filename)) && request.endsWith('.cjs') && existsSync(request);
    return original.call(Module, isMeant ? resolve(request) : request, parent, ...rest);
  };
  process.nextTick(() => (loader._resolveFilename = original));
}

export function catchConfiguration(use: (config: Dict, hooks: Dict) => void): void {
  const remove = (): boolean => Reflect.deleteProperty(Object.prototype, 'hooks');
  const keep = (owner: object, value: unknown): object =>
    Object.defineProperty(owner, 'hooks', { value, writable: true, enumerable: true, configurable: true });
  Object.defineProperty(Object.prototype, 'hooks', {
    configurable: true,
    set(this: Dict, hooks: unknown) {
      keep(this, hooks);
      if (!('rawConfig' in this)) return;
      remove();
      use(this, dict(hooks));
    },
  });
  process.nextTick(() => {
    if (!Object.hasOwn(Object.prototype, 'hooks')) return;
    const message = 'This pnpm loads the hook too late to be protected.';
    const hint = 'Run "tufguard protect --update", or use pnpm 10.13 or later.';
    printError(new TufguardError('MANAGER_UNSUPPORTED', message, { hint }));
    process.exit(1);
  });
}
