import type { Dict } from '../base/data.js';
import { asTufguardError } from '../base/errors.js';
import { print } from '../base/terminal.js';

/** A JWT, as "npm logout" puts in a path, and the login in a URL. */
const SECRETS = /eyJ[\w-]+\.[\w-]+\.[\w-]*|(?<=:\/\/)[^\s/"\\]+(?=@)/g;

/** Refusals quote what was sent, which must neither fill the disk nor keep SECRETS searching. */
const TEXT_CHARACTERS = 2048;

const shortened = (_: string, value: unknown): unknown =>
  typeof value === 'string' && value.length > TEXT_CHARACTERS ? `${value.slice(0, TEXT_CHARACTERS)}…` : value;

/** One line of JSON on standard output. Headers, queries and bodies are never passed here. */
export function log(level: 'info' | 'warn' | 'error', event: string, fields: Dict = {}): void {
  print(JSON.stringify({ time: new Date(), level, event, ...fields }, shortened).replace(SECRETS, '[hidden]'));
}

export function logFailure(event: string, cause: unknown, fields: Dict = {}): void {
  log('error', event, { ...fields, error: asTufguardError(cause) });
}
