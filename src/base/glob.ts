/** Where the bracket set that opens at `start` closes, or -1 if the bracket is a plain character. */
function endOfSet(pattern: readonly string[], start: number): number {
  return pattern.indexOf(']', start + (pattern[start + 1] === '!' ? 3 : 2));
}

function inSet(set: readonly string[], char: string): boolean {
  const negated = set[0] === '!';
  const point = (text: string | undefined): number => text?.codePointAt(0) ?? -1;
  for (let i = negated ? 1 : 0; i < set.length; i++) {
    const low = set[i];
    const high = set[i + 1] === '-' && i + 2 < set.length ? set[(i += 2)] : low;
    if (point(low) <= point(char) && point(char) <= point(high)) return !negated;
  }
  return negated;
}

/**
 * Case-sensitive shell matching with `*`, `?` and `[a-z]`, where `/` is an ordinary character.
 * Not a regular expression, so that a hostile pattern cannot cause exponential backtracking.
 */
export function globMatches(glob: string, text: string): boolean {
  const pattern = [...glob];
  const chars = [...text];
  let p = 0;
  let star = -1;
  let resume = 0;
  for (let t = 0; t < chars.length;) {
    if (pattern[p] === '*') {
      star = ++p;
      resume = t;
      continue;
    }
    const char = chars[t] ?? '';
    const close = pattern[p] === '[' ? endOfSet(pattern, p) : -1;
    if (close >= 0 ? inSet(pattern.slice(p + 1, close), char) : pattern[p] === '?' || pattern[p] === char) {
      p = Math.max(p, close) + 1;
      t++;
    } else if (star < 0) {
      return false;
    } else {
      p = star;
      t = ++resume;
    }
  }
  return pattern.slice(p).every((char) => char === '*');
}
