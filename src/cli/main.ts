#!/usr/bin/env node
import { distFile } from '../base/dist.js';
import { asTufguardError } from '../base/errors.js';
import { printError, printJson } from '../base/terminal.js';
import { wrap, wrapIfProtected, WRAPPED } from '../tasks/wrap.js';

const [command = '', ...args] = process.argv.slice(2);
const wrapped = WRAPPED.includes(command) || command === 'shim';
const bundle = distFile('hook/guard.cjs');
try {
  // A manager's arguments are its own, so they pass no parser.
  if (wrapped) {
    const code = await (command === 'shim'
      ? wrapIfProtected(args[0] ?? '', args.slice(1), bundle)
      : wrap(command, args, bundle));
    process.exitCode = code ?? process.exitCode;
  } else await (await import('./program.js')).runProgram(process.argv.slice(2));
} catch (cause) {
  const error = asTufguardError(cause);
  if (!wrapped && args.includes('--json')) printJson({ ok: false, error });
  printError(error);
  process.exitCode = error.exitCode;
}
