import { unreadableLock } from './lock.js';

const KNOWN = /^(https?|file|link|git|git\+(https?|ssh|file)|ssh|github|gitlab|bitbucket|gist)$/;

/** For Yarn 1 and Bun: the source, unless it has a protocol of which we cannot say where it takes its bytes from. */
export function knownSource(file: string, key: string, source: string): string {
  // One letter is a Windows drive, and with a dot it is a host, as in git's `host.com:path`.
  const protocol = /^([a-z][a-z\d+-]+):/i.exec(source)?.[1];
  if (protocol === undefined || KNOWN.test(protocol)) return source;
  throw unreadableLock(file, `"${key}" has the unknown protocol "${protocol}:"`);
}
