import { PUBLIC } from '../publisher/storage/storage.js';
import { cacheControl, type Call, type Route } from './call.js';
import { JSON_TYPE, notFound, type Reply, Resource } from './respond.js';

/** Named by version or by hash, so the bytes at such a path never change and are never revoked. */
function isVersioned({ site: { ecosystem } }: Call, path: string): boolean {
  if (!path.startsWith(ecosystem.metadataPath)) return false;
  return /^(\d+\.[^/]+\.json|targets\/(.+\/)?[0-9a-f]{64}\.[^/]+)$/.test(path.slice(ecosystem.metadataPath.length));
}

async function serveFile(call: Call): Promise<Reply> {
  const { site, params } = call;
  const { path = '' } = params;
  // Whatever is not JSON is a download, so that no target can run as a page on this origin.
  const type = path.endsWith('.json') ? JSON_TYPE : 'application/octet-stream';
  const load = async (): Promise<Resource | undefined> => {
    const bytes = await site.storage.read(PUBLIC + path);
    return bytes && new Resource(bytes, type);
  };
  const key = `${site.config.name} file ${path}`;
  const versioned = isVersioned(call, path);
  const resource =
    (versioned ? await site.cache.peek<Resource | undefined>(key) : undefined) ??
    (await site.cache.get(key, await site.reader.revision(), load));
  if (!resource) throw notFound();
  return { resource, cache: cacheControl(call, versioned || site.ecosystem.kindOf(path) === 'archive') };
}

export const FILES: Route = { name: 'file', method: 'GET', path: /^(?<path>.+)$/, read: serveFile };
