import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { shellQuote } from '../../install/script-shims.js';

/**
 * Bun hands its own variables to install scripts, which it runs with the first bash on the PATH. Returns a PATH whose
 * bash gives `changed` variables their old values first. On Windows Bun is its own shell, and nothing can.
 */
export function pathWithScriptShell(path: string, folder: string, changed: readonly string[]): string {
  const candidates = ['bash', 'sh', 'zsh'].flatMap((name) => path.split(delimiter).map((dir) => join(dir, name)));
  const shell = [...candidates, '/bin/sh'].find((file) => existsSync(file));
  if (process.platform === 'win32' || shell === undefined) return path;
  const dir = join(folder, 'shell');
  const entry = shellQuote(dir + delimiter);
  const restore = changed.map((name) => {
    const value = process.env[name];
    return value === undefined ? `unset ${name}` : `export ${name}=${shellQuote(value)}`;
  });
  const lines = [
    '#!/bin/sh',
    // Without -c this is no script, but such a thing as a version manager on its way to Bun.
    'if [ "$1" = -c ]; then',
    ...restore,
    `case $PATH in *${entry}*) PATH=\${PATH%%${entry}*}\${PATH#*${entry}} ;; esac`,
    'fi',
    `exec ${shellQuote(shell)} "$@"`,
  ];
  mkdirSync(dir);
  writeFileSync(join(dir, 'bash'), `${lines.join('\n')}\n`, { mode: 0o700 });
  return dir + delimiter + path;
}
