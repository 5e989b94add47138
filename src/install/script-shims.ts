/** Stand-ins for the managers that no committed file can hook completely, for the scripts that a wrapped manager runs. */
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { writeAtomic } from '../base/files.js';
import { privateDir } from '../project/cache-dir.js';
import { digestOf } from '../tuf/hashes.js';
import { findProgram, SHIM_MARKER } from './programs.js';

export const SHIMMED = ['npm', 'npx', 'bun', 'deno'];

export const shellQuote = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;

function isOnPath(name: string): boolean {
  try {
    return Boolean(findProgram(name));
  } catch {
    return false;
  }
}

/** The PATH, with shims in front that start the wrapper in `bundle`. A script's own install is then verified too. */
export function pathWithShims(bundle: string): string {
  const command = [process.execPath, bundle];
  // A script may ask whether a manager is installed, so a missing one gets no shim.
  const names = SHIMMED.filter(isOnPath);
  const dir = privateDir('script-shims', digestOf('sha256', JSON.stringify([command, names])).slice(0, 16));
  const shims = names.flatMap((name): [string, string][] => [
    [name, `#!/bin/sh\nexec ${command.map(shellQuote).join(' ')} shim ${name} "$@"\n`],
    [`${name}.cmd`, `@${command.map((path) => `"${path.replaceAll('%', '%%')}"`).join(' ')} shim ${name} %*\r\n`],
  ]);
  // The marker goes first, or a shim could find itself as the real manager.
  for (const [file, text] of [[SHIM_MARKER, '1\n'] as const, ...shims])
    if (!existsSync(join(dir, file))) writeAtomic(join(dir, file), text, 0o755);
  return [dir, ...(process.env.PATH ?? '').split(delimiter).filter((other) => other !== dir)].join(delimiter);
}
