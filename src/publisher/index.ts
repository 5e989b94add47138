import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Parser } from 'tar';
import type { Dict } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { readIfPresent, writeAtomic } from '../base/files.js';
import { ANY_REGISTRY, archiveTarget, indexTarget } from '../guard/npm/names.js';
import { type Manifest, type Packument, withVersions } from '../guard/npm/packument.js';
import { createKeyFile, openKeyFile, type Signer } from '../signing/key-file.js';
import { canonicalJson } from '../tuf/canonical.js';
import { digestOf, hashedPath, toSri } from '../tuf/hashes.js';
import { type RoleType, type TargetFile, TOP_LEVEL_ROLES } from '../tuf/metadata.js';
import { parseMetadata } from '../tuf/parse.js';

export interface PublisherOptions {
  passphrase(role: string): string | Promise<string>;
}

type Change = { add: string; manifest: Manifest } | { remove: { name: string; version: string } };
const DAYS = { root: 365, targets: 90, snapshot: 7, timestamp: 1 };
const describe = (bytes: Buffer): TargetFile => ({
  length: bytes.length,
  hashes: { sha256: digestOf('sha256', bytes), sha512: digestOf('sha512', bytes) },
});

async function signRole(type: RoleType, version: number, fields: Dict, signer: Signer): Promise<Buffer> {
  const expires = new Date(Date.now() + DAYS[type] * 86_400_000).toISOString().replace(/\.\d+/, '');
  const signed = canonicalJson({ _type: type, spec_version: '1.0.31', version, expires, ...fields });
  return Buffer.from(
    `{"signatures":${JSON.stringify([{ keyid: signer.keyid, sig: await signer.sign(signed) }])},"signed":${signed.toString()}}`,
  );
}

function manifestOf(file: string, bytes: Buffer): Promise<Dict> {
  return new Promise((resolve, reject) => {
    const broken = (): void => reject(new TufguardError('ARCHIVE_INVALID', `${file} is not an npm tarball.`));
    const parser = new Parser({ strict: true, filter: (path) => /^[^/]+\/package\.json$/.test(path) });
    parser.on(
      'entry',
      (entry: { concat(): Promise<Buffer> }) =>
        void entry.concat().then((json) => resolve(JSON.parse(json.toString()) as Dict)),
    );
    parser.on('error', broken).on('end', () => setImmediate(broken));
    parser.end(bytes);
  });
}

/** A repository folder: `add` and `remove` stage changes, and `publish` signs and writes them. */
export class Publisher {
  readonly #dir: string;
  readonly #options: PublisherOptions;

  private constructor(dir: string, options: PublisherOptions) {
    this.#dir = dir;
    this.#options = options;
  }

  static async init(dir: string, options: PublisherOptions): Promise<Publisher> {
    if (existsSync(join(dir, 'keys'))) throw new TufguardError('USAGE', `${dir} is a repository already.`);
    const keys: Record<string, unknown> = {};
    const roles: Record<string, unknown> = {};
    const publisher = new Publisher(dir, options);
    for (const role of TOP_LEVEL_ROLES) {
      const { keyid, key } = createKeyFile(join(dir, 'keys', `${role}.pem`), await options.passphrase(role));
      keys[keyid] = key;
      roles[role] = { keyids: [keyid], threshold: 1 };
    }
    writeAtomic(
      publisher.#metadata('1.root.json'),
      await publisher.#sign('root', 1, { consistent_snapshot: true, keys, roles }),
    );
    await publisher.publish();
    return publisher;
  }

  static open(dir: string, options: PublisherOptions): Promise<Publisher> {
    return Promise.resolve(new Publisher(dir, options));
  }

  async add(file: string): Promise<void> {
    const bytes = readFileSync(file);
    const manifest = await manifestOf(file, bytes);
    const path = archiveTarget(String(manifest.name), String(manifest.version));
    const dist = {
      tarball: ANY_REGISTRY + path,
      integrity: toSri('sha512', digestOf('sha512', bytes)),
      shasum: digestOf('sha1', bytes),
    };
    const hasInstallScript =
      ['preinstall', 'install', 'postinstall'].some((name) => (manifest.scripts as Dict | undefined)?.[name]) ||
      undefined;
    writeAtomic(join(this.#dir, 'staged', path), bytes);
    this.#stage([
      ...this.#staged(),
      { add: path, manifest: { ...manifest, readme: undefined, hasInstallScript, dist } },
    ]);
  }

  remove(name: string, version: string): Promise<void> {
    return Promise.resolve(this.#stage([...this.#staged(), { remove: { name, version } }]));
  }

  async publish(): Promise<void> {
    const timestamp = readIfPresent(this.#metadata('timestamp.json'));
    const previous = timestamp ? parseMetadata('timestamp', timestamp, 'timestamp').signed.version : 0;
    const targets = timestamp
      ? {
          ...parseMetadata('targets', readFileSync(this.#metadata(`${previous}.targets.json`)), 'targets').signed
            .targets,
        }
      : {};
    const stored = (path: string, file: TargetFile): string =>
      this.#metadata(`targets/${hashedPath(path, file.hashes)}`);
    for (const change of this.#staged()) {
      const { name, version } = ('add' in change ? change.manifest : change.remove) as {
        name: string;
        version: string;
      };
      const path = indexTarget(name);
      const index = (
        targets[path] ? JSON.parse(readFileSync(stored(path, targets[path]), 'utf8')) : { name, versions: {}, time: {} }
      ) as Packument;
      const versions = { ...index.versions };
      if ('add' in change) {
        const bytes = readFileSync(join(this.#dir, 'staged', change.add));
        writeAtomic(join(this.#dir, 'public', change.add), bytes);
        targets[change.add] = describe(bytes);
        versions[version] = change.manifest;
      } else {
        delete targets[archiveTarget(name, version)];
        delete versions[version];
      }
      const time = { ...(index.time as Dict), [version]: new Date().toISOString(), modified: new Date().toISOString() };
      const bytes = Buffer.from(JSON.stringify(withVersions({ ...index, time, 'dist-tags': {} }, versions)));
      writeAtomic(stored(path, (targets[path] = describe(bytes))), bytes);
    }
    const version = previous + 1;
    writeAtomic(this.#metadata(`${version}.targets.json`), await this.#sign('targets', version, { targets }));
    writeAtomic(
      this.#metadata(`${version}.snapshot.json`),
      await this.#sign('snapshot', version, { meta: { 'targets.json': { version } } }),
    );
    writeAtomic(
      this.#metadata('timestamp.json'),
      await this.#sign('timestamp', version, { meta: { 'snapshot.json': { version } } }),
    );
    this.#stage([]);
  }

  #metadata(file: string): string {
    return join(this.#dir, 'public/-/tuf', file);
  }

  #staged(): Change[] {
    return JSON.parse(readIfPresent(join(this.#dir, 'staged.json'))?.toString() ?? '[]') as Change[];
  }

  #stage(changes: Change[]): void {
    writeAtomic(join(this.#dir, 'staged.json'), JSON.stringify(changes));
  }

  async #sign(role: RoleType, version: number, fields: Dict): Promise<Buffer> {
    return signRole(
      role,
      version,
      fields,
      openKeyFile(join(this.#dir, 'keys', `${role}.pem`), await this.#options.passphrase(role)),
    );
  }
}
