// Updates with tuf-js from the metadata that it kept last time, and prints the sha256 of each target that it downloads.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';

const { Updater } = createRequire(new URL('../tools/', import.meta.url))('tuf-js');
const [url, dir, ...paths] = process.argv.slice(2);
const updater = new Updater({
  metadataDir: dir,
  targetDir: dir,
  metadataBaseUrl: `${url}-/tuf`,
  targetBaseUrl: `${url}-/tuf/targets`,
});
await updater.refresh();
const found = {};
for (const path of paths) {
  const target = await updater.getTargetInfo(path);
  // tuf-js puts a hash into an archive's name, which only a server or a rewrite answers.
  const download = async () => {
    if (!path.endsWith('.tgz') || process.env.HASHED_ARCHIVES)
      return readFileSync(await updater.downloadTarget(target));
    const bytes = Buffer.from(await (await fetch(url + path)).arrayBuffer());
    await target.verify([bytes]);
    return bytes;
  };
  found[path] = target
    ? createHash('sha256')
        .update(await download())
        .digest('hex')
    : null;
}
console.log(JSON.stringify({ found, root: JSON.parse(readFileSync(`${dir}/root.json`)).signed.version }));
