/**
 * To resolve a git, URL or `exec:` source, Yarn fetches it, which may run its scripts. A lockfile has many ways to
 * ask for that before the lock gate has the whole result, so each such source meets that gate alone as it is fetched.
 */
import { memo } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { withoutJsr } from '../../base/npm/jsr.js';
import { registrySpec } from '../../base/npm/names.js';
import { redact } from '../../base/urls.js';
import type { FetchGate } from '../../guard/npm/fetch-gate.js';
import { findLockProblems } from '../../guard/npm/lock-gate.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import { sourceOf } from '../../lockfiles/yarn.js';
import type { Locator, Package, Project, Yarn } from './internals.js';
import { requestsOf } from './resolutions.js';

export class Resolving {
  readonly #yarn: Yarn;
  readonly #gate: FetchGate;
  readonly #project: Project;
  /** By a dependency's name, the packages that Yarn has found to have it. A signed one may vouch for a source. */
  readonly #dependants = new Map<string, Package[]>();

  constructor(yarn: Yarn, gate: FetchGate, project: Project) {
    this.#yarn = yarn;
    this.#gate = gate;
    this.#project = project;
  }

  note(found: Package): void {
    for (const dependency of found.dependencies.values())
      memo(this.#dependants, this.#yarn.core.structUtils.stringifyIdent(dependency), () => []).push(found);
  }

  async problemsOf(locator: Locator): Promise<TufguardError[]> {
    const { stringifyIdent, stringifyLocator } = this.#yarn.core.structUtils;
    const { name, version, url } = sourceOf(stringifyLocator(locator));
    if (version !== undefined || url === undefined || url.startsWith('file:')) return [];

    const { storedResolutions, storedDescriptors, originalPackages } = this.#project;
    // Where Yarn does not resolve, it goes by the lockfile.
    if (this.#dependants.size === 0) for (const found of originalPackages.values()) this.note(found);
    // An entry can call itself anything, so it is also judged under the names that lead to it.
    const asked = [...storedDescriptors].filter(([hash]) => storedResolutions.get(hash) === locator.locatorHash);
    const aliases = [...new Set([name, ...asked.map(([, descriptor]) => stringifyIdent(descriptor))])];
    const entry = { name, version: originalPackages.get(locator.locatorHash)?.version ?? '', url, aliases };
    const dependants = aliases.flatMap((alias) =>
      (this.#dependants.get(alias) ?? []).flatMap((found): LockEntry[] => {
        const { name, version, url } = sourceOf(stringifyLocator(found));
        return version === undefined ? [] : [{ name, version, url, edges: new Map([[alias, undefined]]) }];
      }),
    );
    const problems = await findLockProblems(
      this.#gate,
      { file: 'yarn.lock', dir: this.#gate.dir, entries: [entry, ...dependants] },
      { only: (other) => other === entry, adding: requestsOf(this.#yarn, this.#project) },
    );
    // A rule may allow only some versions, and a new source has none until it is built.
    const mayBeAllowed = entry.version === '' && this.#gate.guard.policy.may('allow', name);
    return problems.flatMap(({ error }) => (error.code === 'LOCK_SOURCE' || !mayBeAllowed ? error.about(name) : []));
  }
}

/** `yarn add --cached` copies a request from yarn.lock into a manifest, where it would vouch for its own source. */
export function copiedSources(yarn: Yarn, gate: FetchGate, project: Project): TufguardError[] {
  if (!process.argv.includes('--cached')) return [];
  const locked = new Set(
    [...project.storedDescriptors.values()].map((descriptor) => {
      const name = yarn.core.structUtils.stringifyIdent(descriptor);
      return `${name}@${withoutJsr(name, descriptor.range)}`;
    }),
  );
  return requestsOf(yarn, project).flatMap(({ name, spec }) => {
    const isPlain = spec.startsWith('workspace:') || registrySpec(name, spec)?.name === name;
    if (isPlain || !locked.has(`${name}@${spec}`) || process.argv.includes(`${name}@${spec}`)) return [];
    if (!gate.router.route(name).repository || gate.guard.policy.ruling(name).action === 'allow') return [];
    if (gate.declarations().some((other) => other.name === name && other.spec === spec)) return [];
    return new TufguardError('LOCK_SOURCE', `--cached would take ${name} from ${redact(spec)}, as yarn.lock says.`, {
      hint: 'Find out who changed the lockfile. If you want that source, name it in the command.',
    }).about(name);
  });
}
