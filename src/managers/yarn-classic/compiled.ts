/** `yarn-path` makes Yarn start twice. Its own code cache holds only what is compiled before it runs; ours holds all. */
import { readFileSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { Script } from 'node:vm';
import { readIfPresent, writeAtomic } from '../../base/files.js';
import { privateDir } from '../../project/cache-dir.js';

/** Like `require`, for a bundle. */
export function requireCompiled(file: string): unknown {
  const { ino, size, ctimeMs } = statSync(file);
  const cache = join(privateDir('yarn', `code-${process.versions.v8}-${ino}-${size}-${ctimeMs}`), 'code');
  const source = readFileSync(file, 'utf8').replace(/^#!.*/, '');
  const script = new Script(`(function (exports, require, module, __filename, __dirname) {${source}\n})`, {
    filename: file,
    cachedData: readIfPresent(cache),
  });
  if (script.cachedDataRejected !== false) {
    process.once('exit', () => {
      try {
        writeAtomic(cache, script.createCachedData());
      } catch {
        // The next run is only slower.
      }
    });
  }
  const module = { exports: {} };
  const run = script.runInThisContext() as (...args: unknown[]) => void;
  run.call(module.exports, module.exports, createRequire(file), module, file, dirname(file));
  return module.exports;
}
