/** A running Yarn's project, in the terms of the lockfile reader. */
import { memo } from '../../base/data.js';
import { withoutJsr } from '../../base/npm/jsr.js';
import type { Resolution } from '../../lockfiles/yarn.js';
import type { Package, Project, Yarn } from './internals.js';

function resolutionOf({ core }: Yarn, found: Package, descriptors?: readonly string[]): Resolution {
  const { stringifyIdent, stringifyLocator } = core.structUtils;
  const locator = stringifyLocator(found);
  const dependencies = [...found.dependencies.values()].map(
    (wanted) => [stringifyIdent(wanted), wanted.range] as const,
  );
  const commands = [...found.bin];
  return { locator, version: found.version ?? '', descriptors: descriptors ?? [locator], dependencies, commands };
}

/** The entries of yarn.lock as Yarn read them. */
export function writtenResolutions(yarn: Yarn, project: Project): Resolution[] {
  return [...project.originalPackages.values()].map((found) => resolutionOf(yarn, found));
}

/** What Yarn is about to fetch. */
export function finalResolutions(yarn: Yarn, project: Project): Resolution[] {
  const requests = new Map<string, string[]>();
  for (const [hash, locatorHash] of project.storedResolutions) {
    const descriptor = project.storedDescriptors.get(hash);
    if (descriptor && !descriptor.range.startsWith('virtual:'))
      memo(requests, locatorHash, () => []).push(yarn.core.structUtils.stringifyDescriptor(descriptor));
  }
  return [...requests].flatMap(([hash, descriptors]) => {
    const found = project.storedPackages.get(hash);
    return found ? resolutionOf(yarn, found, descriptors) : [];
  });
}

/** What the workspaces ask for. `yarn add`, `link` and `patch-commit` write the manifests only after resolving. */
export function requestsOf(yarn: Yarn, project: Project): { name: string; spec: string; dir: string }[] {
  return project.workspaces.flatMap(({ cwd, manifest }) => {
    const fields = [manifest.dependencies, manifest.devDependencies, manifest.peerDependencies];
    const dependencies = fields
      .flatMap((field) => [...field.values()])
      .map((descriptor) => [yarn.core.structUtils.stringifyIdent(descriptor), descriptor.range] as const);
    const overrides = (cwd === project.cwd ? manifest.resolutions : []).map(
      ({ pattern, reference }) => [pattern.descriptor.fullName, reference] as const,
    );
    const dir = yarn.nativePath(cwd);
    return [...dependencies, ...overrides].map(([name, spec]) => ({ name, spec: withoutJsr(name, spec), dir }));
  });
}
