import { parseArchiveTarget } from '../base/npm/names.js';
import { BATCH_HEADER } from '../net/role-batch.js';
import { hostingOf } from '../publisher/ecosystems/hosting.js';
import { PUBLIC } from '../publisher/storage/storage.js';
import { cacheControl, type Call, type Route } from './call.js';
import { type Download, downloadOf, JSON_TYPE, notFound, type Reply, Resource } from './respond.js';

/** Longer files are streamed. JSON gets more room, since it is compressed once for all who ask. */
const IN_MEMORY = { archive: 2 * 1024 * 1024, json: 16 * 1024 * 1024 };
const STREAMED = 'streamed';

type Cached = Resource | typeof STREAMED | undefined;

/** An npm archive's path, from another under which clients ask for it. */
async function usualPath({ site }: Call, path: string): Promise<string> {
  if (site.ecosystem.name !== 'npm' || !path.endsWith('.tgz')) return path;
  // Lockfiles from some registries repeat the scope.
  const repeated = path.replace(/^(@[^/]+)(\/[^/]+\/-\/)\1\//, '$1$2');
  // Other TUF clients put a hash before the name of every target.
  const [, folder = '', hash = '', file = ''] =
    /^(?:-\/tuf\/targets\/)?(.+\/-\/)([0-9a-f]{64,128})\.(.+)$/.exec(path) ?? [];
  if (!parseArchiveTarget(folder + file)) return repeated;
  const signed = await (await site.state()).find(folder + file);
  return Object.values(signed?.file.hashes ?? {}).includes(hash) ? folder + file : path;
}

export async function serveFile(call: Call): Promise<Reply> {
  const { storage, cache, reader, ecosystem, id } = call.site;
  const path = await usualPath(call, call.params.path ?? '');
  const { type, versioned, immutable, step } = hostingOf(ecosystem, path);
  const open = async (): Promise<Download | undefined> => {
    const file = await storage.open(PUBLIC + path);
    return file && downloadOf(file, type);
  };
  const key = `${id} file ${path}`;
  const earlier = cache.peek<Cached>(key)?.catch(() => undefined);
  const load = async (): Promise<Cached> => {
    // In one step, since a timestamp or an index may be replaced at any moment.
    if (type === JSON_TYPE && !path.startsWith(`${ecosystem.metadataPath}targets/`)) {
      const bytes = await storage.read(PUBLIC + path);
      return bytes && new Resource(bytes, type);
    }
    const [download, known] = [await open(), await earlier];
    if (!download) return undefined;
    if (download.file.length > (type === JSON_TYPE ? IN_MEMORY.json : IN_MEMORY.archive)) return STREAMED;
    // A commit to another package is no reason to ask the bucket again.
    if (known instanceof Resource && known.stored?.etag === download.etag) return known;
    const chunks: Uint8Array[] = [];
    for await (const chunk of download.file.chunks()) chunks.push(chunk);
    return new Resource(Buffer.concat(chunks), type, { etag: download.etag, open });
  };
  const cached = (versioned ? await earlier : undefined) ?? (await cache.get(key, await reader.revision(), load));
  const resource = cached === STREAMED ? await open() : cached;
  if (!resource) throw notFound();
  const headers = step === 'timestamp' ? { [BATCH_HEADER]: '1' } : undefined;
  return { resource, cache: cacheControl(call, immutable), ranges: true, headers };
}

export const FILES: Route = { name: 'file', method: 'GET', path: /^(?<path>.+)$/, read: serveFile };
