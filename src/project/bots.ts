/** Which update bots a project's files set up. */
import { join } from 'node:path';
import { globSync } from 'tinyglobby';
import { readText } from '../base/text.js';

const textsOf = (dir: string, patterns: string[]): string[] =>
  globSync(patterns, { cwd: dir, dot: true }).map((file) => readText(join(dir, file)) ?? '');

export const renovateConfigs = (dir: string): string[] =>
  textsOf(dir, ['{,.github/,.gitlab/}renovate.json{,5}', '.renovaterc{,.json,.json5}']);

export const hasDependabot = (dir: string): boolean =>
  textsOf(dir, ['.github/dependabot.{yml,yaml}']).some((text) => /package-ecosystem: *["']?npm/.test(text));
