import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { plainUrl } from './names.js';

/** The absolute path that a `file:`, `link:` or bare path dependency names. */
export function localPath(spec: string, dir: string): string | undefined {
  const path =
    /^(?:file|link|portal):(?:\/\/(?=\/))?(.*)$/s.exec(spec)?.[1] ??
    /^(?:workspace:)?((?:\.{1,2}|~)?[\\/].*|\.{1,2}|[^:]+\.t(?:ar\.)?gz)$/s.exec(spec)?.[1];
  return path === undefined ? undefined : resolve(dir, path.replace(/^~(?=\/)/, homedir()));
}

const CLEARTEXT = /^(git\+)?http:|^git:/i;
const HOSTS: Record<string, string> = { github: 'github.com', gitlab: 'gitlab.com', bitbucket: 'bitbucket.org' };

/** A git source as `host/path` and what follows `#`. Managers write one repository in many ways. */
function gitSource(spec: string): { repository: string; ref: string } | undefined {
  const [address = '', ref = ''] = spec.split('#');
  const archive =
    /^https:\/\/codeload\.(github\.com\/[^/]+\/[^/]+)\/tar\.gz\/(\w+)$/.exec(address) ??
    /^https:\/\/(bitbucket\.org\/[^/]+\/[^/]+)\/get\/(\w+)\.tar\.gz$/.exec(address) ??
    /^https:\/\/(gitlab\.com\/.+)\/-\/archive\/(\w+)\/[^/]+$/.exec(address);
  if (archive) return { repository: archive[1]?.toLowerCase() ?? '', ref: archive[2] ?? '' };
  const short = /^(?:(github|gitlab|bitbucket):)?([\w-][\w.-]*\/[\w./-]+)$/.exec(address);
  const isGit = /^(git[+:@]|ssh:)|\.git$|^https:\/\/(github|gitlab)\.com\/[^/]+\/[^/]+$/.test(address);
  if (!short && !isGit) return undefined;
  const repository = short
    ? `${HOSTS[short[1] ?? 'github']}/${short[2]}`
    : address.replace(/^(git\+)?(\w+:\/\/)?([^/\\?@]*@)?/, '').replace(/:(?!\d+\/)/, '/');
  return { repository: repository.replace(/(\.git)?\/?$/, '').toLowerCase(), ref: ref.replace(/^commit=|&.*/g, '') };
}

/** Whether a lockfile's git, file or URL source is the one that a dependency's `spec` asks for. */
export function isSameSource(locked: { url: string; dir: string }, spec: string, specDir: string): boolean {
  const path = localPath(locked.url, locked.dir);
  if (path !== undefined) return path === localPath(spec, specDir);
  if (locked.url === spec) return true;
  // A Node, Bun or Deno that pnpm downloads, locked to one version of the range.
  if (/^(runtime|tool):/.test(spec)) return locked.url.startsWith('runtime:');
  if (CLEARTEXT.test(locked.url) && !CLEARTEXT.test(spec)) return false;
  const git = gitSource(locked.url);
  const declared = gitSource(spec);
  if (!git || !declared) return /^https?:/.test(spec) && plainUrl(locked.url) === plainUrl(spec);
  // A branch or tag can resolve to any commit; a commit only to itself. Bun abbreviates it.
  const sameCommit = git.ref.length >= 7 && declared.ref.startsWith(git.ref);
  return git.repository === declared.repository && (!/^[0-9a-f]{40}$/.test(declared.ref) || sameCommit);
}

/** Whether an archive comes by HTTPS from another origin than its registry's, which a proxy gateway cannot look into. */
export const isOffRegistry = (url: string | undefined, registries: readonly string[]): boolean =>
  url !== undefined && /^https:/i.test(url) && !registries.some((other) => url.startsWith(`${new URL(other).origin}/`));
