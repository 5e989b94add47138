import { readdirSync, rmSync } from 'node:fs';
import type { Server } from 'node:http';
import { join } from 'node:path';
import { readIfPresent, writeAtomic } from '../../base/files.js';
import { newSecret } from '../../install/gateway/secret.js';
import { listen } from '../../install/gateway/serve.js';
import { privateDir } from '../../project/cache-dir.js';
import { digestOf } from '../../tuf/hashes.js';

// pnpm caches indexes under the gateway's address, reuses them without asking, and needs them offline.
// So a project keeps its address from one install to the next, and the cache is emptied when what is signed changes.

export interface Address {
  readonly port: number;
  readonly secret: string;
}

const stateFile = (name: string): string => join(privateDir('pnpm'), name);
const addressFile = (projectDir: string): string => stateFile(`project-${digestOf('sha256', projectDir).slice(0, 32)}`);

/** A failure to remember only costs the next install its cache. */
function remember(file: string, text: string): void {
  try {
    writeAtomic(file, text, 0o600);
  } catch {
    rmSync(file, { force: true });
  }
}

export function rememberedAddress(projectDir: string): Address {
  const [, port = '0', secret = newSecret()] =
    /^(\d+) (\w{32})$/.exec(readIfPresent(addressFile(projectDir))?.toString() ?? '') ?? [];
  return { port: Number(port), secret };
}

/** Binds the remembered port ourselves, or another if it is taken, so that what listens there is known to be ours. */
export async function listenAt(server: Server, projectDir: string, known: Address, secret: string): Promise<number> {
  const port = await listen(server, known.port);
  if (port !== known.port || secret !== known.secret) remember(addressFile(projectDir), `${port} ${secret}`);
  return port;
}

/** Returns pnpm's cache directory, holding no index from this port that was served under another `state`, or with `renew` none. */
export function cacheFor(port: number, state: string, renew: boolean): string {
  const cache = privateDir('pnpm', 'cache');
  const marker = stateFile(`port-${port}`);
  if (!renew && readIfPresent(marker)?.toString() === state) return cache;
  const ours = new RegExp(`127\\.0\\.0\\.1\\+${port}(?!\\d)`);
  const clear = (dir: string): void => {
    for (const entry of readdirSync(dir, { withFileTypes: true })) {
      if (ours.test(entry.name)) rmSync(join(dir, entry.name), { recursive: true, force: true });
      else if (entry.isDirectory() && /^(v\d+|metadata.*)$/.test(entry.name)) clear(join(dir, entry.name));
    }
  };
  clear(cache);
  remember(marker, state);
  return cache;
}
