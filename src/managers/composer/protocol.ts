import * as v from 'valibot';
import type { Dict } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';

/** PHP writes an empty object as an empty list. */
const object = v.pipe(
  v.union([v.record(v.string(), v.unknown()), v.array(v.never())]),
  v.transform((value): Dict => (Array.isArray(value) ? {} : value)),
);

const request = v.variant('op', [
  /** Comes first, and again whenever Composer has read its configuration anew. */
  v.object({
    op: v.literal('open'),
    protocol: v.literal(1),
    manifest: v.string(),
    home: v.string(),
    repositories: v.array(object),
    logins: object,
    ssl: object,
    /** So that work can start ahead of Composer: it will keep most of the lockfile, or resolve all of it anew. */
    intent: v.picklist(['install', 'resolve', 'none']),
  }),
  /** Which of these repositories are protected? */
  v.object({ op: v.literal('protected'), urls: v.array(v.string()) }),
  v.object({ op: v.literal('indexes'), repository: v.string(), urls: v.array(v.string()) }),
  /** Which of these names and versions does the policy deny? */
  v.object({ op: v.literal('denied'), packages: v.array(v.tuple([v.string(), v.string()])) }),
  /** Which of these versions, each with its repository, have no signed archive? */
  v.object({
    op: v.literal('unsigned'),
    packages: v.array(v.tuple([v.string(), v.string(), v.string()])),
    picked: v.boolean(),
  }),
  /** The lock gate. `kept` are the packages in vendor/ that Composer will leave as they are. */
  v.object({
    op: v.literal('lock'),
    packages: v.array(v.unknown()),
    kept: v.array(object),
    frozen: v.optional(v.boolean(), false),
  }),
  v.object({ op: v.literal('archive'), target: v.string(), file: v.string(), url: v.string() }),
  /** Composer has ended a download that passed its signed length. */
  v.object({ op: v.literal('oversized'), target: v.string(), url: v.string() }),
  /** A signed package is about to be installed without its archive having been checked. */
  v.object({ op: v.literal('bypassed'), target: v.string(), how: v.string() }),
  v.object({ op: v.literal('finish'), succeeded: v.boolean() }),
]);

export type Request = v.InferOutput<typeof request>;

export function protocolError(problem: string): TufguardError {
  return new TufguardError('HOOK_PROTOCOL', `The Composer plugin sent ${problem}.`, {
    hint: 'Its files in .pki/tufguard/ may be of different versions. Run "tufguard protect --update".',
  });
}

export function parseRequest(line: string): Request {
  try {
    return v.parse(request, JSON.parse(line));
  } catch {
    throw protocolError('a request that this guard does not know');
  }
}
