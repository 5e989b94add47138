import { join } from 'node:path';
import { asTufguardError } from '../base/errors.js';
import { readText } from '../base/text.js';
import { SILENT } from '../guard/report.js';
import type { ManagerName, Problem } from '../install/manager.js';
import { requireProject } from '../project/project.js';
import type { Level } from '../project/schema.js';
import { MANAGERS, requireManagers } from './managers.js';
import { managersOf } from './protect.js';

export interface CheckOptions {
  /** A directory in the project; the working directory by default. */
  readonly cwd?: string;
  readonly manager?: ManagerName;
  /** Also hold each entry's dependencies against its signed index. */
  readonly deep?: boolean;
  readonly offline?: boolean;
}

export interface CheckProblem extends Pick<Problem, 'error' | 'file'> {
  readonly line?: number;
}

export interface CheckResult {
  /** False if there is a problem and the level is not `audit`. */
  readonly ok: boolean;
  readonly level: Level;
  readonly verified: number;
  /** Packages that an `allow` rule let through unverified. */
  readonly allowed: string[];
  readonly unprotected: string[];
  readonly warnings: string[];
  readonly problems: CheckProblem[];
}

function locate(dir: string, problems: readonly Problem[]): CheckProblem[] {
  const files = new Set(
    problems.flatMap(({ file, key }) =>
      key !== undefined && file !== undefined && !file.endsWith('.lockb') ? file : [],
    ),
  );
  const texts = new Map([...files].map((file) => [file, readText(join(dir, file)) ?? '']));
  const distinct = new Map(problems.map((problem) => [JSON.stringify([problem.file, problem.error]), problem]));
  return [...distinct.values()].map(({ error, file, key }) => {
    const text = texts.get(file ?? '') ?? '';
    const at = key === undefined ? -1 : text.indexOf(key);
    return { error, file, line: at < 0 ? undefined : text.slice(0, at).split('\n').length };
  });
}

/** The lock gate alone: holds a project's lockfiles against signed metadata and policy, and lists every problem. */
export async function check(options: CheckOptions = {}): Promise<CheckResult> {
  const project = requireProject(options.cwd ?? process.cwd());
  // Policy also speaks about packages from registries without a root.
  const { policy, unprotected } = project.config;
  const names =
    policy?.length || unprotected === 'deny'
      ? requireManagers(project.dir, options.manager)
      : managersOf(project, options.manager);
  const views = names.map((name) => MANAGERS[name].view(project, { output: SILENT, offline: options.offline }));
  const checks = views.map((view) =>
    view
      .check({ deep: options.deep })
      .catch((cause): Problem[] => {
        const error = asTufguardError(cause);
        if (error.exitCode === 2) throw error;
        return [{ error }];
      })
      .finally(() => view.guard.close()),
  );
  const problems = locate(project.dir, (await Promise.all(checks)).flat());
  const all = (set: 'verified' | 'allowed' | 'unprotected' | 'warnings'): string[] => [
    ...new Set(views.flatMap(({ guard }) => [...guard.report[set]])),
  ];
  const level = views[0]?.guard.level ?? 'strict';
  return {
    ok: problems.length === 0 || level === 'audit',
    level,
    verified: all('verified').length,
    allowed: all('allowed').sort(),
    unprotected: all('unprotected').sort(),
    warnings: all('warnings'),
    problems,
  };
}
