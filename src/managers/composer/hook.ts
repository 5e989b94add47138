/**
 * The Node end of the PHP plugin's pipe. A request is a line of JSON. Its reply is a line of JSON, followed by the
 * bytes of any indexes that it announces. The two sides take turns, so neither can block the other on a full pipe.
 */
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import { asTufguardError, type TufguardError } from '../../base/errors.js';
import { errorLines, printable } from '../../base/terminal.js';
import { Session } from './gates.js';
import { parseRequest } from './protocol.js';

export async function runComposerPipe(
  input: Readable = process.stdin,
  output: Writable = process.stdout,
): Promise<void> {
  // Composer prints these, so that --quiet and its progress bar are respected.
  const notes: string[] = [];
  const errors: string[] = [];
  const told = new Set<string>();
  const tell = (error: TufguardError): void => {
    const key = `${error.code} ${error.message}`;
    if (!told.has(key)) errors.push(...errorLines(error));
    told.add(key);
  };
  // Notes are printed first, so what is said after a refusal goes with it.
  const notify = (message: string): void =>
    void (errors.length > 0 ? errors : notes).push(`tufguard: ${printable(message)}`);
  const session = new Session({ notify, printError: tell });
  // Composer has gone, and the end of the input follows.
  output.on('error', () => undefined);

  for await (const line of createInterface({ input, crlfDelay: Infinity })) {
    let reply: object;
    let bodies: readonly Buffer[] = [];
    try {
      const answer = await session.answer(parseRequest(line));
      reply = { result: answer.result ?? null };
      bodies = answer.bodies ?? [];
    } catch (cause) {
      const error = asTufguardError(cause);
      tell(error);
      reply = {
        failure: printable(`tufguard refused ${error.subject ?? 'to go on'} (${error.code})`),
        code: error.code,
      };
    }
    const head = JSON.stringify({ ...reply, notes: notes.splice(0), errors: errors.splice(0) });
    if (!output.write(Buffer.concat([Buffer.from(`${head}\n`), ...bodies])))
      await once(output, 'drain').catch(() => undefined);
  }
  await session.close();
}
