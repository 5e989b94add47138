import { createReadStream, createWriteStream, existsSync, mkdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Command } from 'commander';
import { TufguardError } from '../../base/errors.js';
import { readIfPresent, writeAtomic } from '../../base/files.js';
import { decodeText } from '../../base/text.js';
import { encodePath, normalizeRegistry } from '../../base/urls.js';
import { downloadVerified } from '../../guard/repository.js';
import { Http } from '../../net/http.js';
import { proxiesFromEnvironment } from '../../net/settings.js';
import { type MetadataStore, type Target, TufClient } from '../../tuf/client.js';
import { ContentCheck, digestOf, hashedPath } from '../../tuf/hashes.js';
import { repeated } from '../options.js';

interface Flags {
  metadataDir: string;
  metadataUrl?: string;
  targetName?: string[];
  targetBaseUrl?: string;
  targetDir?: string;
}

function required<T>(value: T | undefined, flag: string): T {
  if (value !== undefined) return value;
  throw new TufguardError('USAGE', `This command needs ${flag}.`, { hint: 'See "tufguard client --help".' });
}

/** One file name for any role or target name, legal on every system. */
function fileName(name: string): string {
  const escape = (text: string): string => `%${text.charCodeAt(0).toString(16).toUpperCase()}${text.slice(1)}`;
  const encoded = encodeURIComponent(name.toWellFormed())
    .replace(/\*|^\.|\.$|^(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)/gi, escape)
    // Where case is ignored, a delegated role "Root" would replace the trusted root.
    .replace(/^(root|timestamp|snapshot|targets)$/i, (role) => (role === role.toLowerCase() ? role : escape(role)));
  return encoded.length > 200 || encoded === '' ? digestOf('sha256', name) : encoded;
}

/** The protocol's layout: one unversioned file per role, with root.json as the trusted root. */
function flatStore(dir: string): MetadataStore {
  const path = (role: string): string => join(dir, `${fileName(role)}.json`);
  return {
    read: (role) => (role === 'root' ? [] : [readIfPresent(path(role)) ?? []].flat()),
    write: (role, _version, bytes) => writeAtomic(path(role), bytes),
    forget: (role) => rmSync(path(role), { force: true }),
  };
}

async function withClient(flags: Flags, work: (client: TufClient, http: Http) => Promise<unknown>): Promise<void> {
  const url = normalizeRegistry(required(flags.metadataUrl, '--metadata-url'));
  const http = new Http(proxiesFromEnvironment());
  const source = { url, fetch: (file: string, maxBytes: number) => http.bytes(url + file, { maxBytes }) };
  const root = readFileSync(join(flags.metadataDir, 'root.json'));
  await work(new TufClient({ root, source, store: flatStore(flags.metadataDir) }), http).finally(() => http.close());
}

async function isDownloaded(file: string, target: Target): Promise<boolean> {
  if (!existsSync(file)) return false;
  const check = new ContentCheck(target);
  for await (const chunk of createReadStream(file)) check.update(chunk as Buffer);
  return check.mismatch() === undefined;
}

function download(flags: Flags): Promise<void> {
  const base = normalizeRegistry(required(flags.targetBaseUrl, '--target-base-url'));
  const dir = required(flags.targetDir, '--target-dir');
  const names = required(flags.targetName, '--target-name');
  return withClient(flags, async (client, http) => {
    const { root } = await client.refresh();
    for (const name of names) {
      const target = await client.find(name);
      if (!target)
        throw new TufguardError('UNSIGNED', `No role signs the target ${name}.`, { hint: 'Check its name.' });
      const file = join(dir, fileName(name));
      if (await isDownloaded(file, target)) continue;
      const url = base + encodePath(root.consistent_snapshot ? hashedPath(name, target.hashes) : name);
      const verified = await downloadVerified(http, url, target, 'target');
      const partial = join(dir, `.${process.pid}.tmp`);
      mkdirSync(dir, { recursive: true });
      try {
        await pipeline(verified.stream(), createWriteStream(partial));
        renameSync(partial, file);
      } finally {
        rmSync(partial, { force: true });
      }
    }
  });
}

export function register(program: Command): void {
  const client = program
    .command('client')
    .description('a plain TUF client that speaks the tuf-conformance protocol')
    .requiredOption('--metadata-dir <dir>', 'where trusted metadata is kept')
    .option('--metadata-url <url>')
    .option('--target-name <path>', 'repeatable', repeated)
    .option('--target-base-url <url>')
    .option('--target-dir <dir>');
  const flags = (): Flags => client.opts();
  client
    .command('init <trusted-root>')
    .description('start from this root')
    .action((root: string) =>
      writeAtomic(join(flags().metadataDir, 'root.json'), decodeText(readFileSync(root), root)),
    );
  client
    .command('refresh')
    .description('update the top-level roles')
    .action(() => withClient(flags(), (tuf) => tuf.refresh()));
  client
    .command('download')
    .description('download and verify targets')
    .action(() => download(flags()));
}
