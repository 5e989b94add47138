import { join } from 'node:path';
import { type Dict, dict, optionalString } from '../../base/data.js';
import { readText } from '../../base/text.js';

// `protect --strict` gives the project an npm "engine" that no npm satisfies. npm prints it and stops before any download.
export const STRICT_ENGINE = "(tufguard: this install is not verified; run 'tufguard npm install')";
const COMMENT = '# tufguard: makes npm obey engines.npm, which stops an unverified install';
export const STRICT_NPMRC = `${COMMENT}\nengine-strict=true\n`;

export function isStrict(dir: string): boolean {
  return readText(join(dir, 'package.json'))?.includes(STRICT_ENGINE) ?? false;
}

/** Lifts the refusal inside a verified npm. Must run before Arborist is loaded. */
export function liftStrict(require: NodeJS.Require, dir: string, flatOptions: Record<string, unknown>): void {
  if (!isStrict(dir)) return;
  if (readText(join(dir, '.npmrc'))?.includes(COMMENT)) flatOptions.engineStrict = false;
  const checks = require('npm-install-checks') as { checkEngine: (manifest: Dict, ...rest: unknown[]) => unknown };
  const { checkEngine } = checks;
  checks.checkEngine = (manifest, ...rest) => {
    const range = optionalString(dict(manifest.engines).npm);
    if (!range?.includes(STRICT_ENGINE)) return checkEngine(manifest, ...rest);
    return checkEngine(
      { ...manifest, engines: { ...dict(manifest.engines), npm: range.replace(STRICT_ENGINE, '').trim() } },
      ...rest,
    );
  };
}
