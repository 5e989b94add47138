import validRange from 'semver/ranges/valid.js';

export interface Pattern {
  readonly glob: string;
  readonly range?: string;
}

/** Splits `name-glob[@range]`. Returns what is wrong with it as a string. */
export function parsePattern(text: string): Pattern | string {
  const at = text.indexOf('@', 1);
  const glob = at < 0 ? text : text.slice(0, at);
  const range = at < 0 ? undefined : text.slice(at + 1);
  if (!/^@?[\w.*?~!'()-]+(\/[\w.*?~!'()-]+)?$/.test(glob) || glob.startsWith('!')) {
    return `"${glob}" is not a package name with * or ? as wildcards`;
  }
  if (/^@[^/*]+$/.test(glob)) return `"${glob}" matches no package; for the whole scope write "${glob}/*"`;
  if (range !== undefined && (range.trim() === '' || validRange(range) === null))
    return `"${range}" is not a semver range`;
  return { glob, range };
}
