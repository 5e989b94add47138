import { TufguardError } from './errors.js';

/** A registry URL in the one form that is compared: lower-case host, no default port or login, one trailing slash. */
export function normalizeRegistry(text: string): string {
  const url = URL.parse(text.trim());
  if (url?.protocol !== 'https:' && url?.protocol !== 'http:') {
    const hint = 'Write it in full, such as https://npm.example.com/.';
    throw new TufguardError('CONFIG_URL', `"${redact(text)}" is not an http or https URL.`, { hint });
  }
  return `${url.origin}${url.pathname.replace(/\/*$/, '/')}`;
}

/** Encodes a target path once, leaving `/` and `@` as registries expect them. */
export function encodePath(path: string): string {
  const segments = path.split('/');
  if (!path.isWellFormed() || segments.some((segment) => segment === '.' || segment === '..')) {
    const hint = "Check the name, or tell the registry's owner.";
    throw new TufguardError('NAME_INVALID', `"${path}" cannot be part of a URL.`, { hint });
  }
  return segments.map((segment) => encodeURIComponent(segment).replaceAll('%40', '@')).join('/');
}

/** A URL fit for a message: without the login, or the query where CDNs put their signatures. */
export function redact(url: string): string {
  // A password with a slash in it is one reason that a URL does not parse.
  return url.replace(URL.canParse(url) ? /\/\/[^/]*@/ : /\/\/.*@/s, '//').replace(/\?.*/s, '');
}
