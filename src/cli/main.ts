#!/usr/bin/env node
/** The command line's entry. It is CommonJS and small, since it stands before every wrapped install. */
import { join } from 'node:path';
import { loadBundle } from '../project/load-bundle.js';
import { WRAPPED } from '../tasks/wrapped.js';

const argv = process.argv.slice(2);
const [command = '', first = ''] = argv;
// A manager's arguments are its own, so they pass no parser.
if (WRAPPED.includes(command) || command === 'shim') {
  const job = command === 'shim' ? first : command;
  void loadBundle(join(__dirname, '../hook/guard.cjs'), job).main(argv);
} else void import('./program.js').then(({ main }) => main(argv));
