import { join } from 'node:path';
import { TufguardError } from '../base/errors.js';
import { readText } from '../base/text.js';
import { HOOK_DIR } from '../project/places.js';

/** For a manager whose committed hook does the work: makes sure that its configuration file loads the hook. */
export function needHook(manager: string, dir: string, file: string): void {
  if (readText(join(dir, file))?.includes(`${HOOK_DIR}/`)) return;
  throw new TufguardError('CONFIG_NO_HOOK', `${manager} is not hooked in ${dir}.`, {
    hint: `Run "tufguard protect --update --manager ${manager}".`,
  });
}
