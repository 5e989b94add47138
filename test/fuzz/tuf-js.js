// Resolves paths with tuf-js, which needs a newer Node than the tests run on. Reads repositories from standard input.
import { writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { tempDir } from '../support/process.js';

const require = createRequire(new URL('../tools/', import.meta.url));
const { Updater } = require('tuf-js');
const { DownloadHTTPError } = require('tuf-js/dist/error');

const results = [];
for (const { files, paths } of await json(process.stdin)) {
  const metadataDir = tempDir();
  writeFileSync(join(metadataDir, 'root.json'), files['1.root.json']);
  const downloadBytes = async (url) => {
    const file = files[decodeURIComponent(url.split('/').at(-1))];
    if (file === undefined) throw new DownloadHTTPError('not found', 404);
    return Buffer.from(file);
  };
  const updater = new Updater({ metadataDir, metadataBaseUrl: 'memory://metadata', fetcher: { downloadBytes } });
  const signers = [];
  for (const path of paths) signers.push((await updater.getTargetInfo(path))?.custom.role ?? null);
  results.push(signers);
}
console.log(JSON.stringify(results));
