import * as v from 'valibot';
import { type Dict, own } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { normalizeRegistry } from '../../base/urls.js';
import { parseStored } from './stored-json.js';

export const SETTINGS_FILE = 'repository.json';
const DAY = 86_400;
const CLOCK_SLACK_MS = 300_000;

export interface SettingsOptions {
  /** Where public/ is hosted. Only clients without tufguard need it. */
  readonly url?: string;
  /** Seconds that each role is signed for, by name. A delegated role that is not named follows `targets`. */
  readonly expiry?: Dict<number>;
  /** `prefix` is for clients that do not know succinct bins. */
  readonly bins?: 'succinct' | 'prefix';
  /** Bins are doubled when they hold more targets than this on average. */
  readonly binSize?: number;
  /** Number versions by the clock, so that a repository restored from a backup does not go backwards. */
  readonly timeVersions?: boolean;
  /** Seconds that replaced snapshots, roles and indexes stay hosted. */
  readonly grace?: number;
}

export interface Settings extends Required<Omit<SettingsOptions, 'url'>>, Pick<SettingsOptions, 'url'> {
  readonly ecosystem: string;
  /** The sha256 of 1.root.json. Everything in public/ is verified from there before it is built on. */
  readonly root: string;
}

export const DEFAULTS = {
  expiry: { root: 365 * DAY, targets: 90 * DAY, snapshot: 7 * DAY, timestamp: DAY },
  bins: 'succinct',
  binSize: 140,
  timeVersions: false,
  grace: 2 * DAY,
} as const;

const whole = (least: number, most: number): v.GenericSchema<number> =>
  v.pipe(v.number(), v.integer(), v.minValue(least), v.maxValue(most));
const CENTURY = 36_500 * DAY;
const schema = v.object({
  ecosystem: v.string(),
  root: v.string(),
  url: v.optional(v.string()),
  expiry: v.record(v.string(), whole(1, CENTURY)),
  bins: v.picklist(['succinct', 'prefix']),
  binSize: whole(1, 100_000),
  timeVersions: v.boolean(),
  grace: whole(0, CENTURY),
});

function validate(value: unknown): Settings {
  const result = v.safeParse(schema, value);
  if (result.success) return result.output;
  const [issue] = result.issues;
  throw new TufguardError('CONFIG_INVALID', `The setting "${v.getDotPath(issue)}" is wrong. ${issue.message}.`, {
    hint: `Correct it in the command, or in ${SETTINGS_FILE}.`,
  });
}

export function parseSettings(bytes: Buffer): Settings {
  return validate(parseStored(bytes.toString(), SETTINGS_FILE));
}

export function withOptions(settings: Settings, options: SettingsOptions): Settings {
  return validate({
    ...settings,
    url: options.url === undefined ? settings.url : normalizeRegistry(options.url),
    expiry: { ...settings.expiry, ...options.expiry },
    bins: options.bins ?? settings.bins,
    binSize: options.binSize ?? settings.binSize,
    timeVersions: options.timeVersions ?? settings.timeVersions,
    grace: options.grace ?? settings.grace,
  });
}

/** In seconds. */
export function lifetime(expiry: Dict<number>, role: string): number {
  return own(expiry, role) ?? expiry.targets ?? DEFAULTS.expiry.targets;
}

export function expiryFrom(now: Date, settings: Settings, role: string): string {
  return new Date(now.getTime() + 1000 * lifetime(settings.expiry, role)).toISOString().replace(/\.\d+/, '');
}

/** Valid for longer than it may be signed for: a clock was ahead, or its lifetime was shortened. */
export function outlives(now: Date, settings: Settings, role: string, expires: string): boolean {
  const most = 1000 * lifetime(settings.expiry, role);
  // Publishers whose clocks differ a little must not keep undoing each other's renewals.
  return Date.parse(expires) - now.getTime() > most + Math.max(most / 10, CLOCK_SLACK_MS);
}

/** A role is due for renewal once half of its time has passed, or if it outlives its lifetime. */
export function isDue(now: Date, settings: Settings, role: string, expires: string): boolean {
  const left = Date.parse(expires) - now.getTime();
  return left < (1000 * lifetime(settings.expiry, role)) / 2 || outlives(now, settings, role, expires);
}

export function nextVersion(now: Date, settings: Settings, previous = 0): number {
  return Math.max(previous + 1, settings.timeVersions ? Math.floor(now.getTime() / 1000) : 0);
}
