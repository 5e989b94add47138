#!/usr/bin/env node
import { fileURLToPath } from 'node:url';
import { asTufguardError } from '../base/errors.js';
import { printError, printJson } from '../base/terminal.js';
import { wrap, WRAPPED } from '../managers/wrap.js';

const [command = '', ...args] = process.argv.slice(2);
const wrapped = WRAPPED.includes(command);
try {
  // A manager's arguments are its own, so they pass no parser.
  if (wrapped)
    process.exitCode =
      (await wrap(command, args, fileURLToPath(new URL('../hook/guard.cjs', import.meta.url)))) ?? process.exitCode;
  else await (await import('./program.js')).runProgram(process.argv.slice(2));
} catch (cause) {
  const error = asTufguardError(cause);
  if (!wrapped && args.includes('--json')) printJson({ ok: false, error });
  printError(error);
  process.exitCode = error.exitCode;
}
