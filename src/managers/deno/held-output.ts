import { stripVTControlCharacters } from 'node:util';

/**
 * What Deno says while its scripts are held back, less its warning that they were. The run that follows warns of those
 * that really are not allowed.
 */
export async function* withoutScriptWarning(lines: AsyncIterable<string>): AsyncIterable<string> {
  let box: string[] = [];
  for await (const line of lines) {
    const text = stripVTControlCharacters(line);
    // On a terminal, Deno would have shown these as a passing progress bar.
    if (process.stderr.isTTY && /^(Download|Initialize) /.test(text)) continue;
    box.push(line);
    if (/^[╭│]/.test(text)) continue;
    if (!box.some((part) => part.includes('Ignored build scripts'))) yield* box;
    box = [];
  }
  yield* box;
}
