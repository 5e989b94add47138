// Updates a cache from the metadata on standard input, and is killed in the middle of its nth change to the disk.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { TufguardError } from '../../dist/base/errors.js';
import { Cache, metadataStore } from '../../dist/project/cache.js';
import { TufClient } from '../../dist/tuf/client.js';

const { dir, files, killAt } = JSON.parse(fs.readFileSync(0, 'utf8'));
let changes = 0;
for (const name of ['writeFileSync', 'renameSync', 'rmSync']) {
  const original = fs[name];
  fs[name] = (...args) => {
    if (changes++ < killAt) return original(...args);
    if (name === 'writeFileSync') original(args[0], args[1].subarray(0, 100), args[2]);
    process.kill(process.pid, 'SIGKILL');
  };
}
syncBuiltinESMExports();

const fetch = async (file) =>
  file in files ? Buffer.from(files[file]) : Promise.reject(new TufguardError('NOT_FOUND', file));
const store = metadataStore(new Cache(dir, console.error), 'key');
await new TufClient({ root: Buffer.from(files['1.root.json']), source: { url: '', fetch }, store }).find('a');
