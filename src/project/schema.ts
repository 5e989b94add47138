import * as v from 'valibot';
import { dict } from '../base/data.js';
import { DURATION } from '../base/duration.js';
import { TufguardError } from '../base/errors.js';
import { parsePattern } from './pattern.js';

const described = <S extends v.GenericSchema>(schema: S, text: string): S =>
  v.pipe(schema, v.description(text)) as unknown as S;
const optional = <S extends v.GenericSchema>(schema: S, text: string): v.OptionalSchema<S, undefined> =>
  v.optional(described(schema, text));

const url = v.pipe(v.string(), v.regex(/^\s*[Hh][Tt][Tt][Pp][Ss]?:\/\/[^\s/]/, 'is not an http or https URL'));
const positive = v.pipe(v.number(), v.integer(), v.minValue(1));
const name = v.pipe(v.string(), v.minLength(1, 'is empty'));
const duration = v.pipe(v.string(), v.regex(DURATION, 'is not a duration such as "3d", "12h", "30m" or "0"'));
const scalar = v.union([v.string(), v.number(), v.boolean(), v.null()]);

const pin = v.pipe(
  v.strictObject({
    version: optional(positive, "The root's version; 1 if absent."),
    length: optional(positive, 'Its length in bytes.'),
    hashes: optional(
      v.strictObject({ sha256: v.optional(v.string()), sha512: v.optional(v.string()) }),
      'Digests of the file or of its RFC 8785 form, as hex or SRI.',
    ),
    keyids: optional(v.pipe(v.array(name), v.minLength(1)), 'Ids of root keys that must all have signed it.'),
  }),
  v.check(({ hashes, keyids }) => Boolean(hashes?.sha256 ?? hashes?.sha512 ?? keyids), 'needs hashes or keyids'),
);

const repository = v.strictObject({
  root: optional(pin, 'The pin that the first trusted root must match.'),
  metadataUrl: optional(url, 'Where the TUF metadata is, if not below the registry.'),
  npmSignatures: optional(
    v.boolean(),
    "Trust npm's signature of each version. The root and metadataUrl are then those of the repository with npm's keys.",
  ),
  signaturesUrl: optional(url, "The registry to ask for npm's signatures, if a mirror strips them."),
  covers: optional(
    v.array(v.pipe(v.string(), v.regex(/^(\*|@[^/\s]+)$/, 'is not "*" or a scope such as "@acme"'))),
    'The npm names that belong to this repository wherever they are sent: scopes, or "*" for the default registry.',
  ),
});

const condition = v.pipe(
  v.strictObject({
    path: described(name, 'Keys joined by dots; * stands for every item or member.'),
    exists: v.optional(v.boolean()),
    equals: v.optional(scalar),
    in: v.optional(v.array(scalar)),
    notIn: v.optional(v.array(scalar)),
    matches: optional(v.string(), 'A glob.'),
    notMatches: optional(v.string(), 'A glob.'),
    atLeast: v.optional(v.number()),
    atMost: v.optional(v.number()),
  }),
  v.check((fields) => Object.keys(fields).length > 1, 'has a path but no test, such as equals or notMatches'),
);

const rule = v.pipe(
  v.strictObject({
    pattern: v.pipe(
      described(v.string(), 'A name glob with an optional @<semver range>.'),
      v.check(
        (text) => typeof parsePattern(text) !== 'string',
        (issue) => `is not a pattern: ${parsePattern(issue.input) as string}`,
      ),
    ),
    action: optional(v.picklist(['verify', 'allow', 'deny']), 'verify if absent.'),
    repository: optional(url, 'The only registry that these names may come from.'),
    signedBy: optional(v.pipe(v.array(name), v.minLength(1)), 'Roles that must all have signed the same bytes.'),
    attestations: optional(
      v.array(v.strictObject({ type: name, conditions: v.optional(v.array(condition)) })),
      'Signed documents that a release must have.',
    ),
    custom: optional(v.array(condition), "Conditions on the archive target's custom metadata."),
    provenance: optional(
      v.strictObject({
        repository: v.pipe(
          described(v.string(), 'A glob such as github.com/acme/*.'),
          v.regex(/^(https:\/\/)?(github|gitlab)\.com\/[^\s/]\S*$/, 'is not a glob below github.com/ or gitlab.com/'),
        ),
      }),
      'A Sigstore bundle must show that these bytes were built from this repository.',
    ),
    minimumAge: optional(duration, 'Replaces the general minimumAge. A rule with nothing else changes only the age.'),
  }),
  v.check(
    ({ action = 'verify', repository, signedBy, attestations, custom, provenance, minimumAge }) =>
      action === 'verify' || !(repository ?? signedBy ?? attestations ?? custom ?? provenance ?? minimumAge),
    'has requirements, which only a verify rule can have',
  ),
);

export const LEVELS = ['strict', 'permissive', 'audit'] as const;

export const configSchema = v.strictObject({
  $schema: v.optional(v.string()),
  version: optional(v.literal(1, 'is not 1; a newer tufguard may be needed'), 'The format of this configuration.'),
  repositories: optional(v.record(url, repository), 'Protected registries, by URL.'),
  unprotected: optional(
    v.picklist(['allow', 'warn', 'deny']),
    'For registries without a root, and git and URL sources.',
  ),
  level: optional(v.picklist(LEVELS), 'permissive: expiry only warns. audit: nothing is blocked.'),
  minimumAge: optional(duration, 'How long a verified version must have been published, such as 3d.'),
  policy: optional(v.array(rule), 'Rules; the most specific match wins.'),
});

export type Config = v.InferOutput<typeof configSchema>;
export type RepositoryConfig = v.InferOutput<typeof repository>;
export type Pin = v.InferOutput<typeof pin>;
export type Rule = v.InferOutput<typeof rule>;
export type Condition = v.InferOutput<typeof condition>;
export type Level = (typeof LEVELS)[number];

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    const above = row;
    row = [i + 1];
    for (let j = 0; j < b.length; j++) {
      row.push(Math.min((row[j] ?? 0) + 1, (above[j + 1] ?? 0) + 1, (above[j] ?? 0) + (a[i] === b[j] ? 0 : 1)));
    }
  }
  return row[b.length] ?? 0;
}

/** The keys that the object at a path may have. */
function keysAt(path: readonly unknown[]): string[] {
  let schema: unknown = configSchema;
  for (const key of path) {
    const { entries, item, value } = dict(schema);
    schema = entries ? dict(entries)[String(key)] : (item ?? value);
    schema = dict(schema).wrapped ?? schema;
  }
  return Object.keys(dict(dict(schema).entries));
}

function describe(issue: v.BaseIssue<unknown>): string {
  const path = (issue.path ?? []).map((step) => step.key);
  const step = (key: unknown): string =>
    typeof key === 'string' && /^[\w$]+$/.test(key) ? `.${key}` : `[${JSON.stringify(key)}]`;
  const entry = `tufguard${path.map(step).join('')}`;
  if (issue.type === 'strict_object' && issue.expected === 'never') {
    const distance = (key: string): number =>
      editDistance(key.toLowerCase(), String(path.at(-1)).slice(0, 40).toLowerCase());
    const [nearest] = keysAt(path.slice(0, -1)).sort((a, b) => distance(a) - distance(b));
    return `${entry} is not a known key. Did you mean "${nearest}"?`;
  }
  if (issue.received === 'undefined') return `${entry} is missing.`;
  if (!issue.message.startsWith('Invalid')) return `${entry} ${issue.message}.`;
  return `${entry} is ${issue.received}, but must be ${issue.expected ?? `a valid ${issue.type}`}.`;
}

export function parseConfig(value: unknown, file: string): Config {
  // Valibot would take an empty array for an object.
  const result = v.safeParse(configSchema, Array.isArray(value) ? 'a list' : value);
  if (result.success) return result.output;
  const [first, ...rest] = result.issues.slice(0, 20).map(describe);
  const hint = "Correct the entry. tufguard's docs/configuration.md lists every key.";
  throw new TufguardError('CONFIG_INVALID', `${file}: ${first}`, { details: rest, hint });
}
