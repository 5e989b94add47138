/** Yarn takes an archive from `yarn-offline-mirror` without a request, even one that is no longer signed. */
import { createHash } from 'node:crypto';
import { copyFileSync, existsSync, linkSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { memo } from '../../base/data.js';
import type { LockEntry } from '../../lockfiles/lock.js';

const filesIn = (dir: string): string[] =>
  existsSync(dir)
    ? readdirSync(dir).filter((name) => statSync(join(dir, name), { throwIfNoEntry: false })?.isFile())
    : [];

/** The name that Yarn gives an archive in the mirror. */
function mirrorName(url: string): string {
  const path = URL.parse(url)?.pathname ?? url;
  const [, scope, file] = /\/(?:(@[^/]+)(?:\/|%2f))?[^/]+\/(?:-|_attachments)\/(?:@[^/]+\/)?([^/]+)$/.exec(path) ?? [];
  return file === undefined ? (path.split('/').at(-1) ?? '') : [scope, file].filter(Boolean).join('-');
}

/** Yarn unpacks before it compares. If an archive breaks off, it keeps those files and lays the download over them. */
function isLocked(file: string, { integrity }: LockEntry): boolean {
  if (integrity === undefined) return true;
  const algorithm = ['sha512', 'sha384', 'sha256'].find((name) => integrity.includes(`${name}-`)) ?? 'sha1';
  return integrity.includes(`${algorithm}-${createHash(algorithm).update(readFileSync(file)).digest('base64')}`);
}

/**
 * Fills `staged` with the mirror's files for what passed the lock gate, if they have the locked digests. Any other
 * archive Yarn has to fetch. Returns the way to bring the real mirror up to date afterwards.
 */
export function stageMirror(mirror: string, staged: string, passed: readonly LockEntry[], prunes: boolean): () => void {
  const wanted = new Map<string, LockEntry[]>();
  for (const entry of passed) memo(wanted, mirrorName(entry.url ?? ''), () => []).push(entry);
  // A git dependency's file is named after its commit.
  const offered = filesIn(mirror).filter(
    (name) => wanted.get(name)?.every((entry) => isLocked(join(mirror, name), entry)) ?? /-[0-9a-f]{40}$/.test(name),
  );
  mkdirSync(staged);
  for (const name of offered) {
    try {
      linkSync(join(mirror, name), join(staged, name));
    } catch {
      copyFileSync(join(mirror, name), join(staged, name));
    }
  }
  const began = Date.now();
  return () => {
    const now = filesIn(staged);
    const written = now.filter((name) => !offered.includes(name) || statSync(join(staged, name)).mtimeMs > began);
    if (written.length > 0) mkdirSync(mirror, { recursive: true });
    for (const name of written) {
      // The two may be one file.
      rmSync(join(mirror, name), { force: true });
      copyFileSync(join(staged, name), join(mirror, name));
    }
    // A Yarn that found nothing to do has not said which files it needs.
    const isChanged = written.length > 0 || now.length < offered.length;
    for (const name of prunes && isChanged ? filesIn(mirror) : []) if (!now.includes(name)) rmSync(join(mirror, name));
  };
}
