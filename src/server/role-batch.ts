/** The server's side of net/role-batch.ts. */
import * as v from 'valibot';
import { LIMITS } from '../base/limits.js';
import { BATCH_PATH, packBatch } from '../net/role-batch.js';
import { type Call, readJson, type Route } from './call.js';
import { serveFile } from './files.js';
import { badRequest, notFound, type Reply, Resource } from './respond.js';

const fileName = v.pipe(v.string(), v.regex(/^\w[\w.-]{0,250}\.json$/));
const schema = v.object({ files: v.pipe(v.array(v.string()), v.maxLength(LIMITS.rolesPerBatch)) });

async function read(call: Call): Promise<Reply> {
  const { metadataPath } = call.site.ecosystem;
  if (call.path !== metadataPath + BATCH_PATH) throw notFound();
  const parsed = v.safeParse(schema, await readJson(call));
  if (!parsed.success) throw badRequest(`"files" lists at most ${LIMITS.rolesPerBatch} metadata files.`);
  const parts: (Buffer | undefined)[] = [];
  let room = LIMITS.batchBytes;
  // One after another, so that a request for large files holds no more than its answer.
  for (const file of parsed.output.files) {
    const isWanted = room > 0 && v.is(fileName, file);
    const reply = isWanted
      ? await serveFile({ ...call, params: { path: metadataPath + file } }).catch(() => undefined)
      : undefined;
    const part = reply?.resource instanceof Resource ? await reply.resource.gzipped() : undefined;
    room -= part?.length ?? 0;
    parts.push(room >= 0 ? part : undefined);
  }
  return { resource: new Resource(packBatch(parts), 'application/octet-stream') };
}

export const ROLE_BATCH: Route = { name: 'roles', method: 'POST', path: new RegExp(`/${BATCH_PATH}$`), read };
