import { parse, type ParseError, printParseErrorCode, visit } from 'jsonc-parser';
import { readData } from '../base/text.js';

/** Parsers disagree about a repeated key: Bun takes the first and JavaScript the last. */
function refuseRepeatedKeys(text: string): void {
  const open: Set<string>[] = [];
  visit(text, {
    onObjectBegin: () => void open.push(new Set(['__proto__'])),
    onObjectEnd: () => void open.pop(),
    onObjectProperty(key, _offset, _length, line) {
      if (open.at(-1)?.has(key)) throw new SyntaxError(`line ${line + 1} has a repeated or reserved key`);
      open.at(-1)?.add(key);
    },
  });
}

function parseJsonc(text: string): unknown {
  const errors: ParseError[] = [];
  const data: unknown = parse(text, errors, { allowTrailingComma: true });
  if (errors[0]) throw new SyntaxError(`${printParseErrorCode(errors[0].error)} at character ${errors[0].offset}`);
  return data;
}

/** A JSON lockfile that every parser reads alike, or undefined if there is none. */
export function readJsonLock(file: string, syntax: 'json' | 'jsonc' = 'json'): unknown {
  const parseOnce = (text: string): unknown => {
    const data: unknown = syntax === 'json' ? JSON.parse(text) : parseJsonc(text);
    refuseRepeatedKeys(text);
    return data;
  };
  return readData(file, parseOnce, 'LOCKFILE_INVALID');
}
