import { TufguardError } from '../../base/errors.js';

export function runComposerPipe(): Promise<void> {
  return Promise.reject(new TufguardError('MANAGER_UNSUPPORTED', 'Composer cannot be protected yet.'));
}
