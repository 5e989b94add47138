import { dirname, join, relative } from 'node:path';
import { asTufguardError } from '../base/errors.js';
import { readText } from '../base/text.js';
import { SILENT, summarize } from '../guard/report.js';
import type { Difference } from '../guard/tree/files.js';
import { TreeGate } from '../guard/tree/tree-gate.js';
import type { ManagerName, Problem, ProjectView } from '../install/manager.js';
import { type Project, requireProject } from '../project/project.js';
import type { Level } from '../project/schema.js';
import { lockedFoldersBelow, MANAGERS, requireManagers } from './managers.js';
import { botWarnings } from './other-tools.js';
import { managersOf } from './protect.js';

export interface CheckOptions {
  /** A directory in the project; the working directory by default. */
  readonly cwd?: string;
  readonly manager?: ManagerName;
  /** Also hold each entry's dependencies against its signed index. */
  readonly deep?: boolean;
  /** Also compare every installed file with the signed archives. The count is then of what is installed. */
  readonly installed?: boolean;
  /** Globs of folders below the project whose lockfiles are never installed, such as test fixtures. */
  readonly skip?: readonly string[];
  readonly offline?: boolean;
}

export interface CheckProblem extends Pick<Problem, 'error' | 'file'> {
  readonly line?: number;
}

export interface ScriptChange {
  readonly package: string;
  readonly path: string;
  readonly files: readonly Pick<Difference, 'file' | 'kind'>[];
}

export interface CheckResult {
  /** False if there is a problem and the level is not `audit`. */
  readonly ok: boolean;
  readonly level: Level;
  readonly verified: number;
  /** Packages that an `allow` rule let through unverified. */
  readonly allowed: string[];
  readonly unprotected: string[];
  /** With `installed`: what install scripts changed or added, which no signature covers. */
  readonly changed?: ScriptChange[];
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

interface Place {
  readonly dir: string;
  readonly view: ProjectView;
  /** False for a second manager's lockfile beside the first, since both describe one tree. */
  readonly ownsTree: boolean;
}

/** A view for each lockfile in the project and below it. */
function placesOf(project: Project, options: CheckOptions): Place[] {
  const places: Place[] = [];
  const covered = new Set<string>();
  // Policy also speaks about packages from registries without a root.
  const hasPolicy = ({ config }: Project): boolean => Boolean(config.policy?.length) || config.unprotected === 'deny';
  const open = (owner: Project, dir: string, names: readonly ManagerName[]): void => {
    for (const name of names) {
      const view = MANAGERS[name].view(owner, { output: SILENT, offline: options.offline, dir });
      if (dir !== project.dir && !hasPolicy(owner) && view.repositories().length === 0) continue;
      if (covered.has(`${name} ${dir}`)) continue;
      places.push({ dir, view, ownsTree: name === 'composer' || name === names.find((other) => other !== 'composer') });
      try {
        for (const file of view.lockfiles?.() ?? []) covered.add(`${name} ${dirname(join(dir, file))}`);
      } catch {
        // The check itself says what is wrong with the lockfile.
      }
    }
  };
  open(
    project,
    project.dir,
    hasPolicy(project) ? requireManagers(project.dir, options.manager) : managersOf(project, options.manager),
  );
  for (const { dir, managers } of lockedFoldersBelow(project.dir, options.skip)) {
    const owner = requireProject(dir);
    open(
      owner,
      dir,
      managers.filter((name) => name === (options.manager ?? name)),
    );
  }
  return places;
}

async function checkPlace(
  top: string,
  { dir, view, ownsTree }: Place,
  options: CheckOptions,
  changed: ScriptChange[],
): Promise<Problem[]> {
  const fromTop = (path: string): string => relative(top, join(dir, path)).replaceAll('\\', '/');
  const problems: Problem[] = [];
  try {
    const locked = await view.check({ deep: options.deep });
    problems.push(...locked.map((problem) => ({ ...problem, file: problem.file && fromTop(problem.file) })));
    if (options.installed) view.guard.report.recount();
    const tree = options.installed && ownsTree ? view.tree?.() : undefined;
    const findings = tree ? await new TreeGate(view.guard, tree).count('check') : [];
    if (tree && findings.length === 0 && dir === top) view.guard.report.warn(`nothing is installed in ${dir}.`);
    for (const { error, path, changes, installed } of findings) {
      if (error) problems.push({ error, file: fromTop(path) });
      if (changes)
        changed.push({
          package: installed.label,
          path: fromTop(path),
          files: changes.map(({ file, kind }) => ({ file, kind })),
        });
    }
  } catch (cause) {
    const error = asTufguardError(cause);
    if (error.exitCode === 2) throw error;
    problems.push({ error });
  } finally {
    await view.guard.close();
  }
  return problems;
}

/** `check`, with the closing line that the command prints. */
export async function checkAndSummarize(options: CheckOptions): Promise<{ result: CheckResult; summary: string }> {
  const project = requireProject(options.cwd ?? process.cwd());
  const places = placesOf(project, options);
  const changed: ScriptChange[] = [];
  const found = await Promise.all(places.map((place) => checkPlace(project.dir, place, options, changed)));
  const problems = locate(project.dir, found.flat());
  const all = (set: 'verified' | 'allowed' | 'unprotected' | 'changed' | 'warnings'): string[] => [
    ...new Set(places.flatMap(({ view }) => [...view.guard.report[set]])),
  ];
  const level = places[0]?.view.guard.level ?? 'strict';
  const ok = problems.length === 0 || level === 'audit';
  const counts = { verified: all('verified'), allowed: all('allowed').sort(), unprotected: all('unprotected').sort() };
  return {
    result: {
      ok,
      level,
      ...counts,
      verified: counts.verified.length,
      ...(options.installed && { changed }),
      warnings: [...all('warnings'), ...botWarnings(project.dir)],
      problems,
    },
    summary: summarize({ ...counts, changed: all('changed') }, problems.length, ok ? ' not blocked' : ''),
  };
}

/** Holds every lockfile of a project against signed metadata and policy, and lists every problem. Changes nothing. */
export async function check(options: CheckOptions = {}): Promise<CheckResult> {
  return (await checkAndSummarize(options)).result;
}
