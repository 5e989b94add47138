import { execFile } from 'node:child_process';
import { realpathSync, statSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { dict, optionalString } from '../base/data.js';
import { readIfPresent, writeAtomic } from '../base/files.js';
import { readData } from '../base/text.js';
import { privateDir } from '../project/cache-dir.js';
import { digestOf } from '../tuf/hashes.js';
import { commandLine } from './programs.js';

/** A smaller file is a version manager's shim, which may start another version each time. */
const WHOLE_PROGRAM_BYTES = 4_000_000;

/** Starting a manager can take as long as a small install, so it is asked only if nothing else tells, and then once. */
export async function versionOf(
  name: string,
  [command, ...args]: readonly [string, ...string[]],
): Promise<string | undefined> {
  const file = realpathSync(args.at(-1) ?? command);
  if (/[\\/]bin[\\/]yarn(\.js)?$/.test(file)) {
    const manifest = dict(readData(resolve(file, '../../package.json')));
    if (manifest.name === name) return optionalString(manifest.version);
  }
  const { size, mtimeMs, ctimeMs } = statSync(file);
  const note =
    size > WHOLE_PROGRAM_BYTES && basename(file).startsWith(name)
      ? join(privateDir('versions'), digestOf('sha256', JSON.stringify([file, size, mtimeMs, ctimeMs])))
      : undefined;
  const known = note && readIfPresent(note)?.toString();
  if (known) return known;
  const env = { ...process.env, YARN_IGNORE_PATH: '1' };
  const { stdout } = await promisify(execFile)(...commandLine(command, [...args, '--version'], { env }));
  const version = /\d+\.\d+\.\d+/.exec(stdout)?.[0];
  if (note && version) writeAtomic(note, version);
  return version;
}
