/** Compiling guard.cjs, or Yarn 1, takes longer than a warm install's own work, so V8's code for it is kept per user. */
import { hash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { Script } from 'node:vm';
import { cacheDir } from './cache-dir.js';
import { Cache } from './cache.js';

export interface Bundle {
  main(argv: readonly string[]): Promise<void>;
}

const DIGEST_BYTES = 32;
const digest = (bytes: Buffer | string): Buffer => hash('sha256', bytes, 'buffer');

/** Like `require`. What is kept is the code that a run needed, so each kind of run, `job`, has its own. */
export function loadBundle<T = Bundle>(file: string, job: string): T {
  const source = readFileSync(file);
  const cache = new Cache(cacheDir(), () => undefined);
  // V8 itself compares only the source's length, and crashes on damaged code.
  const engine = [job, process.version, process.arch, process.execArgv, process.env.NODE_OPTIONS].join();
  const name = `code/${hash('sha256', Buffer.concat([digest(source), digest(engine)]))}`;
  const stored = cache.read(name);
  const code = stored?.subarray(DIGEST_BYTES);
  const cachedData = stored && code && digest(code).equals(stored.subarray(0, DIGEST_BYTES)) ? code : undefined;
  const wrapped = `(function (exports, require, module, __filename, __dirname) {${source.toString().replace(/^#!.*/, '')}\n})`;
  const script = new Script(wrapped, { filename: file, cachedData });
  if (!cachedData || script.cachedDataRejected) {
    process.once('exit', () => {
      const made = script.createCachedData();
      cache.write(name, Buffer.concat([digest(made), made]));
    });
  }
  const module = { exports: {} };
  const run = script.runInThisContext() as (...scope: unknown[]) => void;
  run.call(module.exports, module.exports, createRequire(file), module, file, dirname(file));
  return module.exports as T;
}
