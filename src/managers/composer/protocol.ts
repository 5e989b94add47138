import * as v from 'valibot';
import type { Dict } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';

/** PHP writes an empty object as an empty list. */
const object = v.pipe(
  v.union([v.record(v.string(), v.unknown()), v.array(v.never())]),
  v.transform((value): Dict => (Array.isArray(value) ? {} : value)),
);

const places = v.object({ vendor: v.string(), bin: v.string(), paths: v.record(v.string(), v.string()) });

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
  /** The tree gate, before Composer plans anything: which installed packages must it install afresh? */
  v.object({ op: v.literal('prepare'), places }),
  /** The lock gate. `frozen`: the lockfile is installed as it is. */
  v.object({ op: v.literal('lock'), packages: v.array(v.unknown()), frozen: v.optional(v.boolean(), false) }),
  v.object({ op: v.literal('archive'), target: v.string(), file: v.string(), url: v.string() }),
  /** Composer has ended a download that passed its signed length. */
  v.object({ op: v.literal('oversized'), target: v.string(), url: v.string() }),
  /** A signed package is about to be installed without its archive having been checked. */
  v.object({ op: v.literal('bypassed'), target: v.string(), how: v.string() }),
  /** With `places` if Composer has written the tree, and the time in milliseconds at which it started. */
  v.object({
    op: v.literal('finish'),
    succeeded: v.boolean(),
    places: v.nullish(places),
    since: v.optional(v.number()),
  }),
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
