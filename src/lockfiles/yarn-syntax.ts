import type { Dict } from '../base/data.js';

const TOKEN = /\s*("(?:[^"\\]|\\.)*"|[^\s",:][^\s,]*?(?=:?(?:[\s,]|$))|[,:])/y;

function tokensOf(line: string): string[] {
  const tokens: string[] = [];
  TOKEN.lastIndex = 0;
  while (TOKEN.lastIndex < line.length) {
    const token = TOKEN.exec(line)?.[1];
    if (token === undefined) throw new SyntaxError('unexpected text');
    if (token.startsWith('#')) break;
    tokens.push(token);
  }
  return tokens;
}

const valueOf = (token: string): string => (token.startsWith('"') ? (JSON.parse(token) as string) : token);

/**
 * The format of yarn.lock and .yarnrc in Yarn 1, as Yarn writes it. Yarn itself reads more, YAML included, but what
 * we might read differently from Yarn is refused. Keys that share a block share one object.
 */
export function parseYarnSyntax(text: string, options: { repeats?: boolean } = {}): Dict {
  const top = Object.create(null) as Record<string, unknown>;
  const open = [top];
  for (const [number, line] of text.split(/\r?\n/).entries()) {
    try {
      const tokens = tokensOf(line.trimEnd());
      if (tokens.length === 0) continue;
      const depth = line.search(/[^ ]/) / 2;
      const parent = open[depth];
      const opensBlock = tokens.at(-1) === ':';
      const keys = tokens.slice(0, -1).filter((token, i) => !(i === tokens.length - 2 && token === ':'));
      if (
        !parent ||
        keys.length % 2 === 0 ||
        keys.some((token, i) => (token === ',') !== (i % 2 === 1) || token === ':')
      ) {
        throw new SyntaxError('unexpected text');
      }
      const value = opensBlock ? (Object.create(null) as Record<string, unknown>) : valueOf(tokens.at(-1) ?? '');
      for (const key of keys.filter((token) => token !== ',').map(valueOf)) {
        if (key in parent && !options.repeats) throw new SyntaxError('a repeated key');
        parent[key] = value;
      }
      open.length = depth + 1;
      if (typeof value !== 'string') open.push(value);
    } catch (cause) {
      const conflict = /^(<{7}|={7}|>{7})/.test(line);
      throw new SyntaxError(`line ${number + 1} has ${conflict ? 'a merge conflict' : (cause as Error).message}`, {
        cause,
      });
    }
  }
  return top;
}

const WORD = String.raw`(?:"(?:[^"\\]|\\\\(?!"))*"|[a-zA-Z/.][^\s:,]*|\d+)`;
const LOCK_LINE = new RegExp(`^(?:#.*|(?:  )*${WORD}(?:(?:, ${WORD})*:| ${WORD}))? *$`);

/**
 * A lockfile is held to the very forms that Yarn writes. Yarn stops reading at a block that a blank line splits, and
 * reads the file again as YAML if its own parser fails. Read as YAML, these forms give no package.
 */
function parseOneSide(text: string): Dict {
  const data = parseYarnSyntax(text);
  const lines = text.split(/\r?\n/);
  const odd = lines.findIndex(
    (line, i) => !LOCK_LINE.test(line) || (/^ +\S/.test(line) && /^(#|\s*$)/.test(lines[i - 1] ?? '')),
  );
  if (odd >= 0) throw new SyntaxError(`line ${odd + 1} is not as Yarn writes it`);
  return data;
}

/** Our side and theirs of a file with merge conflicts, line for line as Yarn takes them. */
function sidesOf(text: string): string[] {
  const [ours, theirs]: [string[], string[]] = [[], []];
  let part: 'both' | 'ours' | 'ancestor' | 'theirs' = 'both';
  for (const line of text.split(/\r?\n/)) {
    if (part === 'both' && line.startsWith('<<<<<<<')) part = 'ours';
    else if ((part === 'ours' || part === 'ancestor') && line === '=======') part = 'theirs';
    else if (part === 'ours' && line.startsWith('|||||||')) part = 'ancestor';
    else if (part === 'theirs' && line.startsWith('>>>>>>>')) part = 'both';
    else {
      if (part === 'both' || part === 'ours') ours.push(line);
      if (part === 'both' || part === 'theirs') theirs.push(line);
    }
  }
  return [ours.join('\n'), theirs.join('\n')];
}

/** Yarn mends a merge conflict by laying their entries over ours, so that is the lockfile that it installs. */
export function parseLockSyntax(text: string): Dict {
  if (!['<<<<<<<', '=======', '>>>>>>>'].every((marker) => text.includes(marker))) return parseOneSide(text);
  return Object.assign(Object.create(null) as object, ...sidesOf(text).map(parseOneSide)) as Dict;
}
