/** The server's side of "repo publish --server". remote.ts is the other. */
import * as v from 'valibot';
import { cacheControl, type Call, type Route, type WriteCall } from './call.js';
import { API } from './remote.js';
import { badRequest, json, JSON_TYPE, notFound, type Reply, Resource } from './respond.js';

const schema = v.object({
  roles: v.record(v.string(), v.string()),
  base: v.record(v.string(), v.number()),
  /** Base64, by sha256. */
  contents: v.record(v.string(), v.string()),
});

/** The private files that a signer needs: the settings, and whether a version was revoked. */
async function stored(call: Call): Promise<Reply> {
  const bytes = await call.site.reader.read(call.params.path ?? '');
  if (!bytes) throw notFound();
  return { resource: new Resource(bytes, JSON_TYPE), cache: cacheControl(call, false) };
}

async function submit({ site, caller, body, decode }: WriteCall): Promise<Reply> {
  const parsed = v.safeParse(schema, body);
  if (!parsed.success) throw badRequest('A submission has "roles", "base" and "contents".');
  const { roles, base } = parsed.output;
  const contents = new Map(Object.entries(parsed.output.contents).map(([hash, data]) => [hash, decode(data)]));
  return json(await site.writer.accept(caller, { roles, base, contents }));
}

export const SUBMISSION_ROUTES: readonly Route[] = [
  {
    name: 'settings',
    method: 'GET',
    path: new RegExp(`^${API}(?<path>repository\\.json|revoked/[0-9a-f]{64}\\.json)$`),
    read: stored,
  },
  { name: 'submit', method: 'POST', path: new RegExp(`^${API}roles$`), write: submit },
];
