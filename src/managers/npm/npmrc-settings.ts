/** The settings that `protect` commits for the sake of a plain npm. Inside the wrapper they are lifted. */
import { join } from 'node:path';
import { type Dict, dict, optionalString } from '../../base/data.js';
import { readIfPresent } from '../../base/files.js';
import { appendLines, type Edits } from '../../project/edit.js';
import type { Npm } from './internals.js';

// `protect --strict` gives the project an npm "engine" that no npm satisfies. npm prints it and stops before any download.
export const STRICT_ENGINE = "(tufguard: this install is not verified; run 'tufguard npm install')";

const SETTINGS = {
  'engine-strict': {
    option: 'engineStrict',
    comment: '# tufguard: makes npm obey engines.npm, which stops an unverified install',
    // npm checks engines even when it only writes the lockfile, as Renovate and Dependabot have it do. Both drop the
    // lines that have a variable, and npm takes any text for true. Other managers fail on a variable that is not set.
    value: '${PATH}',
    remark: '# It means true. Renovate and Dependabot skip a line with a variable, and so can update the lockfile.\n',
  },
  'foreground-scripts': {
    option: 'foregroundScripts',
    comment: '# tufguard: or npm would hide the result of checking "npm install <package>"',
    value: 'true',
    remark: '',
  },
};

const mentions = (file: string, text: string): boolean => readIfPresent(file)?.includes(text) ?? false;

export const isStrict = (dir: string): boolean => mentions(join(dir, 'package.json'), STRICT_ENGINE);

const linesOf = (key: keyof typeof SETTINGS): string =>
  `${SETTINGS[key].comment}\n${SETTINGS[key].remark}${key}=${SETTINGS[key].value}\n`;

/** Rewrites the first form of --strict, which stopped the bots. It still protects, so `status` does not ask for this. */
export function renewStrict(edits: Edits, dir: string): void {
  const first = `${SETTINGS['engine-strict'].comment}\nengine-strict=true\n`;
  edits.text(join(dir, '.npmrc'), (text) => text.replace(first, () => linesOf('engine-strict')));
}

/** Adds a setting with our comment, unless the user has it already, or removes ours. */
export function setNpmrcSetting(edits: Edits, dir: string, key: keyof typeof SETTINGS, present: boolean): void {
  const lines = linesOf(key);
  // --strict is void without its setting. The other is only for show, so the user's own value stands.
  const own = new RegExp(`^${key}\\s*=${key === 'engine-strict' ? '\\s*(true|\\$\\{PATH\\})\\s*$' : ''}`, 'm');
  edits.text(join(dir, '.npmrc'), (text) => {
    if (!present) return text.replace(lines, '');
    return own.test(text) ? text : appendLines(text, lines);
  });
}

export function liftSettings(npm: Npm): void {
  for (const [key, { option, comment }] of Object.entries(SETTINGS)) {
    if (npm.config.find(key) !== 'project' || !mentions(join(npm.localPrefix, '.npmrc'), comment)) continue;
    npm.flatOptions[option] = false;
    delete process.env[`npm_config_${key.replace('-', '_')}`];
  }
}

export interface InstallChecks {
  checkEngine: (manifest: Dict, ...rest: unknown[]) => unknown;
}

export function liftStrictEngine(checks: InstallChecks): void {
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
