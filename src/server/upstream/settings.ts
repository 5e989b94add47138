import { resolve } from 'node:path';
import * as v from 'valibot';
import { isDict } from '../../base/data.js';
import { DURATION, parseDuration } from '../../base/duration.js';

const MiB = 1024 * 1024;

const text = v.pipe(v.string(), v.minLength(1, 'It is empty'));
const url = v.pipe(
  text,
  v.check((value) => /^https?:\/\//i.test(value) && URL.canParse(value), 'Give an http or https URL'),
);
const limit = (usual: number): v.OptionalSchema<v.GenericSchema<number>, number> =>
  v.optional(v.pipe(v.number(), v.integer(), v.minValue(1)), usual);
/** In seconds. YAML reads `0` as a number. */
const duration = v.pipe(
  v.union([v.string(), v.literal(0)]),
  v.transform(String),
  v.regex(DURATION, 'Write it like 3d, 12h, 30m or 0'),
  v.transform((value) => parseDuration(value) ?? 0),
  v.maxValue(36_500 * 86_400, 'It is over a century'),
);

const settings = v.strictObject({
  url,
  token: v.optional(text),
  minimumAge: v.optional(duration, '3d'),
  malware: v.optional(text),
  own: v.optional(v.array(text), []),
  refresh: v.optional(v.pipe(duration, v.minValue(1, 'It cannot be 0')), '15m'),
  npmSignatures: v.optional(v.boolean(), true),
  metadataUrl: v.optional(url),
  root: v.optional(text),
  quotaBytes: limit(50 * 1024 * MiB),
  archiveBytes: limit(250 * MiB),
  fetchesPerMinute: limit(20_000),
});

const inFull = (value: unknown): unknown => (typeof value === 'string' ? { url: value } : value);

/** A URL alone, or with the other settings. */
export const upstreamSchema = v.pipe(v.unknown(), v.transform(inFull), settings);
export type UpstreamConfig = v.InferOutput<typeof settings>;

export interface UpstreamFlags extends Partial<
  Record<'upstream' | 'minimumAge' | 'malware' | 'metadataUrl' | 'root', string>
> {
  readonly own?: readonly string[];
}

export const isUrl = (source: string): boolean => /^https?:\/\//i.test(source);

/** The same settings, with their paths passed through `locate`. */
export function located<T extends Pick<UpstreamFlags, 'malware' | 'root'>>(
  config: T,
  locate: (path: string) => string,
): T {
  const { malware, root } = config;
  return { ...config, malware: malware && (isUrl(malware) ? malware : locate(malware)), root: root && locate(root) };
}

/** The file's setting `upstream`, with the flags laid over it. */
export function withUpstreamFlags(inFile: unknown, flags: UpstreamFlags): unknown {
  const { upstream: url, minimumAge, malware, metadataUrl, root, own } = located(flags, resolve);
  const given = Object.entries({ url, minimumAge, malware, metadataUrl, root, own }).filter(
    ([, value]) => value !== undefined,
  );
  const before = inFull(inFile);
  return given.length === 0 ? inFile : { ...(isDict(before) ? before : {}), ...Object.fromEntries(given) };
}
