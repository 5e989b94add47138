import { join } from 'node:path';
import { dict, optionalString, own } from '../base/data.js';
import { asTufguardError, TufguardError } from '../base/errors.js';
import { archiveTarget, isVersion, METADATA_PATH } from '../base/npm/names.js';
import { type Packument, pickVersion } from '../base/npm/packument.js';
import { normalizeRegistry } from '../base/urls.js';
import { Guard, unsigned } from '../guard/guard.js';
import { FetchGate } from '../guard/npm/fetch-gate.js';
import { findLockProblems } from '../guard/npm/lock-gate.js';
import type { Registries } from '../guard/npm/routing.js';
import { findStrays } from '../guard/npm/strays.js';
import { NpmTree, type TreePlaces } from '../guard/npm/tree.js';
import type { Lock } from '../lockfiles/lock.js';
import { type Edits, setLine } from '../project/edit.js';
import type { Inspection, Manager } from './manager.js';
import { type ManagerSettings, settingsBelow } from './settings.js';

export interface NpmFamilyManager extends Pick<Manager, 'hookFiles' | 'hook' | 'unhook' | 'gaps' | 'installCommand'> {
  settings(dir: string): ManagerSettings;
  readLocks(dir: string): Lock[];
  /** Where the manager is set to keep packages, if not in node_modules. */
  places?(gate: FetchGate, locks: () => readonly Lock[]): TreePlaces;
  /** Writes one route into the project's files; `scope` is `@name` or `default`. */
  writeRoute(edits: Edits, dir: string, scope: string, registry: string): void;
}

export function writeNpmrcRoute(edits: Edits, dir: string, scope: string, registry: string): void {
  const key = scope === 'default' ? 'registry' : `${scope}:registry`;
  edits.text(join(dir, '.npmrc'), (text) =>
    setLine(text, (line) => line.split('=')[0]?.trim() === key, `${key}=${registry}`),
  );
}

function routedTo(registries: Registries, registry: string): string[] {
  return Object.keys(registries).filter(
    (scope) => URL.canParse(registries[scope] ?? '') && normalizeRegistry(registries[scope] ?? '') === registry,
  );
}

async function inspect(gate: FetchGate, name: string, range: string): Promise<Inspection> {
  const { repository, source, home } = gate.router.route(name);
  const load = (): Promise<Packument | undefined> => (source ? gate.signedIndex(name) : gate.index(name));
  const index = await (isVersion(range) ? source && load().catch(() => undefined) : load());
  const version = isVersion(range) ? range : index && pickVersion(index, range);
  if (version === undefined) throw unsigned(`${name}@${range}`, home);
  const id = { name, version };
  const target = source?.signsIndexes ? await repository?.find(archiveTarget(name, version)) : undefined;
  const npmSigned = source?.signsIndexes
    ? undefined
    : await source
        ?.signing(id)
        .archive()
        .catch(() => undefined);
  const refusal = await gate.admit(id).then(() => undefined, asTufguardError);
  // Sigstore is asked only if the project relies on it already.
  const isAsked =
    npmSigned ?? (gate.guard.policy.ruling(name, version).rules.some((rule) => rule.provenance) ? target : undefined);
  const provenance = isAsked && (await gate.provenance(id, isAsked).catch(asTufguardError));
  const published = optionalString(own(dict(index?.time), version));
  return { name, version, repository, target, npmSigned, published, provenance, refusal };
}

/** The parts of a `Manager` that are alike for everything that installs from an npm registry. */
export function npmFamily(manager: NpmFamilyManager): Manager {
  return {
    ...manager,
    metadataPath: METADATA_PATH,

    route(edits, dir, registry, scopes) {
      const { committed, effective } = manager.settings(dir).routing;
      const present = routedTo(effective, registry);
      const wanted = scopes.length > 0 ? scopes : present.length > 0 ? present : ['default'];
      for (const scope of wanted.filter((name) => !routedTo(committed, registry).includes(name))) {
        manager.writeRoute(edits, dir, scope, registry);
        edits.notes.push(`Routed ${scope === 'default' ? 'the default registry' : scope} to ${registry}.`);
      }
      return wanted.map((scope) => (scope === 'default' ? '*' : scope));
    },

    view(project, { output, offline, dir = project.dir }) {
      const { routing, network } = settingsBelow(project, dir, (folder) => manager.settings(folder));
      const guard = new Guard(project, { network: { ...network, offline: offline ?? network.offline }, output });
      const gate = new FetchGate(guard, routing, dir);
      let read: Lock[] | undefined;
      const readLocks = (): Lock[] => (read ??= manager.readLocks(dir));
      const { router } = gate;
      return {
        guard,
        gate,
        repositories: () => router.repositories(),
        repository: (url) => guard.repository(url, { metadata: METADATA_PATH }),
        async check({ deep }) {
          guard.afresh = true;
          const locks = readLocks();
          if (locks.length === 0) {
            const hint = `Run "${manager.installCommand}" and commit the lockfile.`;
            throw new TufguardError('LOCKFILE_MISSING', `${dir} has no lockfile.`, { hint });
          }
          const checks = locks.map(async (lock) => {
            const problems = await findLockProblems(gate, lock, { deep });
            // An entry is told of once.
            const strays = deep ? await findStrays(gate, lock) : [];
            problems.push(...strays.filter(({ entry }) => !problems.some((other) => other.entry === entry)));
            return problems.map(({ error, entry }) => ({ error, file: lock.file, key: entry?.key }));
          });
          return (await Promise.all(checks)).flat();
        },
        router,
        locks: readLocks,
        lockfiles: () => readLocks().map(({ file }) => file),
        tree: () => new NpmTree(gate, readLocks, manager.places?.(gate, readLocks)),
        inspect: (name, range = 'latest') => inspect(gate, name, range),
      };
    },
  };
}
