/** The half of barred.ts that runs inside Yarn. */
import { readFileSync, writeFileSync } from 'node:fs';

/** For the hook, when Yarn preloads it: the file that lists the requests which this Yarn must not make. */
export const BARRED = 'TUFGUARD_YARN_BARRED';
export const madeIn = (list: string): string => `${list}.made`;

type Request = { readonly pattern: string };
interface Resolver {
  /** Every request passes here first, and comes back unless a resolution replaces it. */
  resolveToResolution: (request: Request) => Request | null;
}

export function watchRequests(): void {
  const list = process.env[BARRED];
  if (list === undefined) return;
  const { requests, stops } = JSON.parse(readFileSync(list, 'utf8')) as { requests: string[]; stops: boolean };
  // Yarn's bundle exports no resolver, but only a resolver's constructor sets this field.
  Object.defineProperty(Object.prototype, 'fetchingPatterns', {
    configurable: true,
    set(this: Resolver, value: unknown) {
      Object.defineProperty(this, 'fetchingPatterns', { value, writable: true });
      const replace = this.resolveToResolution.bind(this);
      this.resolveToResolution = (asked) => {
        const request = replace(asked);
        if (!request || !requests.includes(request.pattern)) return request;
        writeFileSync(madeIn(list), request.pattern);
        return stops ? process.exit(1) : request;
      };
    },
  });
}
