import { printParseErrorCode, visit } from 'jsonc-parser';
import { readData } from '../base/text.js';
import { parsedOnce } from './parsed.js';

type Container = Record<string, unknown> | unknown[];

/** Parsers disagree about a repeated key: Bun takes the first and JavaScript the last. */
function parseStrictly(text: string, isJsonc: boolean): unknown {
  const top: unknown[] = [];
  const open: Container[] = [top];
  let key = '';
  const add = (value: unknown): void => {
    const parent = open.at(-1) ?? top;
    if (Array.isArray(parent)) parent.push(value);
    else parent[key] = value;
  };
  const enter = (container: Container): void => void (add(container), open.push(container));
  const visitor: Parameters<typeof visit>[1] = {
    onObjectBegin: () => enter({}),
    onArrayBegin: () => enter([]),
    onObjectEnd: () => void open.pop(),
    onArrayEnd: () => void open.pop(),
    onLiteralValue: add,
    onObjectProperty(name, _offset, _length, line) {
      if ((key = name) === '__proto__' || Object.hasOwn(open.at(-1) ?? top, name))
        throw new SyntaxError(`line ${line + 1} has a repeated or reserved key`);
    },
    onError(error, _offset, _length, line) {
      throw new SyntaxError(`${printParseErrorCode(error)} in line ${line + 1}`);
    },
  };
  visit(text, visitor, { allowTrailingComma: isJsonc, disallowComments: !isJsonc });
  return top[0];
}

/** A JSON lockfile that every parser reads alike, or undefined if there is none. */
export function readJsonLock(file: string, syntax: 'json' | 'jsonc' = 'json'): unknown {
  const parse = (text: string): unknown => parseStrictly(text, syntax === 'jsonc');
  return readData(file, (text) => parsedOnce(syntax, text, parse), 'LOCKFILE_INVALID');
}
