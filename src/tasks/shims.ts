import { existsSync, readdirSync, rmdirSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import envPaths from 'env-paths';
import { writeAtomic } from '../base/files.js';
import { SHIM_MARKER } from '../install/programs.js';
import { shellQuote, SHIMMED } from '../install/script-shims.js';

export function shimDir(chosen?: string): string {
  return resolve(chosen ?? join(envPaths('tufguard', { suffix: '' }).data, 'shims'));
}

/** Decides in the shell, so that outside a protected project no Node starts. The PATH stays as it is, for scripts. */
function posixShim(name: string, cli: string): string {
  return `#!/bin/sh
# Written by "tufguard enable"; "tufguard disable" removes it.
dir=$(pwd -P)
while :; do
  for mark in .pki/tuf .pki/tufguard .tufguardrc .tufguardrc.json .tufguardrc.yaml .tufguardrc.yml; do
    [ -e "$dir/$mark" ] && exec node ${shellQuote(cli)} shim ${name} "$@"
  done
  [ -f "$dir/package.json" ] && grep -q '"tufguard"' "$dir/package.json" && exec node ${shellQuote(cli)} shim ${name} "$@"
  if [ -e "$dir/.git" ] || [ -z "$dir" ]; then break; fi
  dir=\${dir%/*}
done
set -f
IFS=:
for dir in $PATH; do
  [ ! -e "$dir/${SHIM_MARKER}" ] && [ -f "$dir/${name}" ] && [ -x "$dir/${name}" ] && exec "$dir/${name}" "$@"
done
echo "${name}: command not found" >&2
exit 127
`;
}

function windowsShim(name: string, cli: string): string {
  return `@echo off\r\nrem Written by "tufguard enable"; "tufguard disable" removes it.\r\nnode "${cli.replaceAll('%', '%%')}" shim ${name} %*\r\n`;
}

const filesOf = (dir: string): string[] =>
  [...SHIMMED.flatMap((name) => [name, `${name}.cmd`]), SHIM_MARKER].map((name) => join(dir, name));

/** Returns the files in the way, if `dir` is in use for something else; nothing is written then. */
export function writeShims(dir: string, cli: string): string[] {
  const foreign = existsSync(join(dir, SHIM_MARKER)) || !existsSync(dir) ? [] : readdirSync(dir);
  if (foreign.length > 0) return foreign;
  writeAtomic(join(dir, SHIM_MARKER), '1\n');
  for (const name of SHIMMED) {
    writeAtomic(join(dir, name), posixShim(name, cli), 0o755);
    writeAtomic(join(dir, `${name}.cmd`), windowsShim(name, cli));
  }
  return [];
}

/** False if there were none. */
export function removeShims(dir: string): boolean {
  if (!existsSync(join(dir, SHIM_MARKER))) return false;
  for (const file of filesOf(dir)) rmSync(file, { force: true });
  if (readdirSync(dir).length === 0) rmdirSync(dir);
  return true;
}
