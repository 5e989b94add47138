import * as v from 'valibot';
import { dict } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { readData } from '../base/text.js';

export const RECORD_VERSION = 1;

const schema = v.object({
  version: v.literal(RECORD_VERSION),
  role: v.string(),
  key: v.object({ keytype: v.string(), scheme: v.string(), keyval: v.object({ public: v.string() }) }),
  holder: v.variant('kind', [
    v.object({ kind: v.literal('file') }),
    v.object({ kind: v.literal('pkcs11'), uri: v.string() }),
    v.object({
      kind: v.literal('plugin'),
      plugin: v.string(),
      id: v.string(),
      config: v.record(v.string(), v.string()),
    }),
  ]),
});

/** All that is known of a key without unlocking it. It holds no secret. */
export type KeyRecord = v.InferOutput<typeof schema>;
/** Where the private half is. A file lies beside the record, with `.pem` for `.json`. */
export type Holder = KeyRecord['holder'];

export function readKeyRecord(file: string): KeyRecord {
  const data = readData(file, JSON.parse, 'KEY_INVALID');
  if (Number(dict(data).version) > RECORD_VERSION) {
    throw new TufguardError('FORMAT_UNSUPPORTED', `${file} was written by a newer tufguard.`, {
      hint: 'Upgrade tufguard.',
    });
  }
  if (v.is(schema, data)) return data;
  const hint = 'Restore it from a backup, or move it out of the keys folder.';
  throw new TufguardError('KEY_INVALID', `${file} does not describe a key.`, { hint });
}
