import { existsSync } from 'node:fs';
import { delimiter, join, relative } from 'node:path';
import { asTufguardError, type TufguardError } from '../base/errors.js';
import { npmKeysFrom } from '../guard/npm/signatures/keys.js';
import { SILENT } from '../guard/report.js';
import type { Repository } from '../guard/repository.js';
import { type RoleNode, roleTree } from '../guard/roles.js';
import type { ManagerName } from '../install/manager.js';
import { SHIM_MARKER } from '../install/programs.js';
import { Edits } from '../project/edit.js';
import { pinnableKeyids, pinOf } from '../project/pins.js';
import { HOOK_DIR } from '../project/places.js';
import { requireProject } from '../project/project.js';
import type { Level, RepositoryConfig } from '../project/schema.js';
import { describeLoose, type LooseFolder, looseFolders } from './folders-below.js';
import { MANAGERS } from './managers.js';
import { managersOf, planHook } from './protect.js';

export interface RegistryStatus {
  readonly url: string;
  readonly covers: readonly string[] | undefined;
  readonly rootFile: string | undefined;
  readonly pinned: boolean;
  /** Set if npm's signatures are what is trusted. The root and roles are then those of the repository with its keys. */
  readonly npmSignatures?: {
    readonly metadataUrl: string;
    readonly signaturesUrl: string | undefined;
    readonly keys: readonly { readonly id: string; readonly end: string | undefined }[];
  };
  /** The root that trust starts from. */
  readonly root?: { readonly version: number; readonly sha256: string; readonly keyids: readonly string[] };
  readonly roles?: RoleNode;
  readonly error?: TufguardError;
}

export interface HookStatus {
  readonly manager: ManagerName;
  /** The project's configuration loads the hook. */
  readonly hooked: boolean;
  /** The committed hook is the one that this tufguard would write. */
  readonly current: boolean;
  /** For a manager that needs them: whether the shims come first on this PATH. */
  readonly shims?: boolean;
  readonly fixes: readonly string[];
}

export interface Status {
  readonly ok: boolean;
  readonly dir: string;
  readonly level: Level;
  readonly minimumAge?: string;
  readonly warnings: readonly string[];
  readonly registries: readonly RegistryStatus[];
  readonly managers: readonly HookStatus[];
}

function hookStatus(dir: string, manager: ManagerName, loose: readonly LooseFolder[]): HookStatus {
  const edits = new Edits();
  planHook(edits, dir, manager);
  const pending = edits.pending(dir);
  const gaps = [...(MANAGERS[manager].gaps?.(dir) ?? []), ...describeLoose(loose)];
  const hooked = gaps.length === 0 && pending.every((file) => file.startsWith(HOOK_DIR) && existsSync(join(dir, file)));
  const current = pending.length === 0;
  const fixes = current ? gaps : [...gaps, `Run "tufguard protect --update", which changes ${pending.join(', ')}.`];
  if (!MANAGERS[manager].installCommand.startsWith('tufguard ')) return { manager, hooked, current, fixes };
  const holdsManager = (folder: string): boolean =>
    ['', '.cmd', '.exe'].some((extension) => existsSync(join(folder, manager + extension)));
  const first = (process.env.PATH ?? '').split(delimiter).find(holdsManager);
  const shims = first !== undefined && existsSync(join(first, SHIM_MARKER));
  if (!shims)
    fixes.push(
      `Run "tufguard enable" and put its folder first on your PATH, or use "${MANAGERS[manager].installCommand}".`,
    );
  return { manager, hooked, current, shims, fixes };
}

async function registryStatus(
  dir: string,
  repository: Repository,
  { covers, npmSignatures, signaturesUrl }: RepositoryConfig = {},
): Promise<RegistryStatus> {
  const { rootFile, pin } = repository.options;
  let status: RegistryStatus = {
    url: repository.url,
    covers,
    rootFile: rootFile && relative(dir, rootFile),
    pinned: pin !== undefined,
    npmSignatures: npmSignatures
      ? { metadataUrl: repository.options.metadataUrls[0], signaturesUrl, keys: [] }
      : undefined,
  };
  try {
    const start = await repository.startingRoot();
    const { version, hashes } = pinOf(start);
    status = { ...status, root: { version, sha256: hashes.sha256, keyids: pinnableKeyids(start) } };
    if (status.npmSignatures) {
      const keys = (await npmKeysFrom(repository)).map(({ id, end }) => ({
        id,
        end: end < Infinity ? new Date(end).toJSON() : undefined,
      }));
      status = { ...status, npmSignatures: { ...status.npmSignatures, keys } };
    }
    return { ...status, roles: await roleTree(await repository.client()) };
  } catch (error) {
    return { ...status, error: asTufguardError(error) };
  }
}

/** What a project trusts, and whether its managers are held to that. */
export async function statusOf(
  cwd: string,
  options: { manager?: ManagerName; offline?: boolean; skip?: readonly string[] },
): Promise<Status> {
  const project = requireProject(cwd);
  const names = managersOf(project, options.manager);
  const views = names.map((name) => MANAGERS[name].view(project, { output: SILENT, offline: options.offline }));
  const listed = Object.keys(project.config.repositories ?? {});
  const repositories = [
    ...views.flatMap((view) => view.repositories()),
    ...listed.flatMap((url) => views[0]?.repository(url) ?? []),
  ];
  const distinct = repositories.filter(({ url }, i) => repositories.findIndex((other) => other.url === url) === i);
  const registries = await Promise.all(
    distinct.map((repository) =>
      registryStatus(project.dir, repository, project.config.repositories?.[repository.url]),
    ),
  );
  await Promise.all(views.map(({ guard }) => guard.close()));

  // A folder of a manager that the project itself does not use counts against the first.
  const loose = looseFolders(project, options.skip).filter(({ manager }) => manager === (options.manager ?? manager));
  const under = ({ manager }: LooseFolder): ManagerName | undefined => (names.includes(manager) ? manager : names[0]);
  const managers = names.map((name) =>
    hookStatus(
      project.dir,
      name,
      loose.filter((folder) => under(folder) === name),
    ),
  );
  const isSound = (role: RoleNode | undefined): boolean =>
    role !== undefined && !role.error && role.children.every(isSound);
  return {
    ok:
      registries.length > 0 &&
      registries.every(({ roles }) => isSound(roles)) &&
      managers.every(({ hooked, current }) => hooked && current),
    dir: project.dir,
    level: views[0]?.guard.level ?? 'strict',
    minimumAge: project.config.minimumAge,
    warnings: [...new Set(views.flatMap(({ guard }) => [...guard.report.warnings]))],
    registries,
    managers,
  };
}
