/** What refusals have in common, and what the person at the terminal can do about each kind. */
import { TufguardError } from '../base/errors.js';

/** A refusal without what is peculiar to its package. Two with the same result have one cause. */
export function causeOf({ code, message, hint, subject = '' }: TufguardError): string {
  const name = subject.replace(/(?<=.)@[^@]*$/, '');
  const general = (word: string): string => {
    const bare = word.replace(/^[("]+|[)".,:;]+$/g, '');
    if (/^https?:/.test(bare)) return URL.parse(bare)?.origin ?? '';
    const isOwn = [subject, name].includes(bare) || /node_modules|vendor\//.test(bare);
    return isOwn || /^\d{4}-\d\d-\d\dT/.test(bare) ? '' : bare;
  };
  // The hint tells a moved registry from an edited lockfile.
  return [code, ...message.split(' ').map(general), hint?.split(' ', 3)].join(' ');
}

const RETRY = 'If a publish was under way just now, run the same command again.';
const RACES = ['UNSIGNED', 'NOT_FOUND', 'METADATA_MISMATCH', 'VERSION_MISMATCH', 'INDEX_MISMATCH'];
const OUTAGES = ['UNREACHABLE', 'STALLED', 'HTTP_STATUS'];

/** Adds the way past a failure that need not be an attack. `offline` says how this command is taken offline. */
export function withWayOut(error: TufguardError, offline: string): TufguardError {
  const { code, message, subject, details, hint } = error;
  const wayOut =
    (OUTAGES.includes(code) && `To work from what is cached until its metadata expires, ${offline}.`) ||
    (code === 'EXPIRED' && 'To accept expired metadata for one run, set TUFGUARD_LEVEL=permissive.') ||
    (RACES.includes(code) && RETRY);
  if (!wayOut) return error;
  return new TufguardError(code, message, { subject, details: details.concat(hint ?? []), hint: wayOut, cause: error });
}
