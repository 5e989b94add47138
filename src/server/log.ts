import type { Dict } from '../base/data.js';
import { asTufguardError } from '../base/errors.js';
import { print } from '../base/terminal.js';

/** A JWT, as "npm logout" puts in a path, and the login in a URL. */
const SECRETS = /eyJ[\w-]+\.[\w-]+\.[\w-]*|(?<=:\/\/)[^\s/"\\]+(?=@)/g;

/** One line of JSON on standard output. Headers, queries and bodies are never passed here. */
export function log(level: 'info' | 'warn' | 'error', event: string, fields: Dict = {}): void {
  print(JSON.stringify({ time: new Date(), level, event, ...fields }).replace(SECRETS, '[hidden]'));
}

export function logFailure(event: string, cause: unknown, fields: Dict = {}): void {
  log('error', event, { ...fields, error: asTufguardError(cause) });
}
