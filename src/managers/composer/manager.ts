import { TufguardError } from '../../base/errors.js';
import type { Manager } from '../manager.js';

function unsupported(): never {
  throw new TufguardError('MANAGER_UNSUPPORTED', 'Composer cannot be protected yet.');
}

export const composer: Manager = {
  metadataPath: 'metadata/',
  installCommand: 'composer install',
  hookFiles: () => [],
  hook: unsupported,
  unhook: () => undefined,
  route: unsupported,
  view: unsupported,
};
