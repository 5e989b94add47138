import { spawnSync } from 'node:child_process';

/** Those of the paths, relative to `top`, that `git add` would pass over. Without git there are none. */
export function ignoredByGit(top: string, paths: readonly string[]): string[] {
  if (paths.length === 0) return [];
  const input = paths.map((path) => `${path}\0`).join('');
  const { stdout } = spawnSync('git', ['check-ignore', '-z', '--stdin'], { cwd: top, input, encoding: 'utf8' });
  return (stdout as string | null)?.split('\0').filter(Boolean) ?? [];
}
