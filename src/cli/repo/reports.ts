import type { Command } from 'commander';
import { globMatches } from '../../base/glob.js';
import { count, print, printError, printJson } from '../../base/terminal.js';
import type { RoleInfo } from '../../publisher/index.js';
import { openToRead, type RepoFlags, verb, warn } from './verb.js';

export function roleLines(roles: readonly RoleInfo[], indent = ''): string[] {
  return roles.flatMap(({ name, version, expires, keyids, threshold, paths, terminating, bins, delegates }) => {
    const facts = [
      expires === undefined ? 'not signed yet' : `version ${version}`,
      expires !== undefined && `${Date.parse(expires) > Date.now() ? 'expires' : 'EXPIRED'} ${expires}`,
      `${threshold} of ${count(keyids.length, 'key')}`,
      bins !== undefined && count(bins, 'bin'),
      terminating && 'terminating',
    ];
    return [
      `${indent}${name}: ${facts.filter(Boolean).join(', ')}`,
      ...keyids.map((keyid) => `${indent}    key ${keyid}`),
      ...(paths ? [`${indent}    paths ${paths.join(' ')}`] : []),
      ...roleLines(delegates, `${indent}  `),
    ];
  });
}

async function status(flags: RepoFlags): Promise<void> {
  const result = await (await openToRead(flags)).status();
  if (flags.json) return printJson({ ok: true, ...result });
  const { roles, staged } = result;
  if (roles.length === 0) print('The repository is not in this folder: publish with --server, or give --database.');
  const head = staged.length > 0 ? `${count(staged.length, 'staged change')}:` : 'Nothing is staged.';
  for (const line of [...roleLines(roles), head, ...staged.map((change) => `  ${change}`)]) print(line);
}

async function list(glob: string | undefined, flags: RepoFlags): Promise<void> {
  const all = await (await openToRead(flags)).list();
  const targets = all.filter(
    ({ path }) => glob === undefined || globMatches(glob, path) || globMatches(`${glob}/*`, path),
  );
  if (flags.json) return printJson({ ok: true, targets });
  for (const { path, length, hashes, roles } of targets) {
    print(`sha256:${hashes.sha256}  ${String(length).padStart(10)}  ${roles.join(',')}  ${path}`);
  }
}

async function check(flags: RepoFlags & { strict?: boolean }): Promise<void> {
  const report = await (await openToRead(flags)).check();
  const ok = report.ok && !(flags.strict && report.expiring.length > 0);
  if (!ok) process.exitCode = 1;
  if (flags.json) return printJson({ ...report, ok });
  warn(report.warnings);
  for (const problem of report.problems) printError(problem);
  const problems = report.ok ? '' : `, ${count(report.problems.length, 'problem')}`;
  print(`Checked ${count(report.roles, 'role')} and ${count(report.targets, 'target')}${problems}.`);
}

export function registerReports(repo: Command): void {
  verb(repo, 'status', 'show the roles and the staged changes').action(status);
  verb(repo, 'list [glob]', 'show the published targets with digest, size and role').action(list);
  verb(repo, 'check', 'verify the repository as a client would, and warn of what expires soon')
    .option('--strict', 'also fail if a role is past half its time')
    .action(check);
}
