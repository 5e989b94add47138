import { own } from '../../base/data.js';
import { asTufguardError, usage } from '../../base/errors.js';
import { readIfPresent } from '../../base/files.js';
import { normalizeRegistry } from '../../base/urls.js';
import { readNpmrc, registriesIn } from '../../net/npmrc.js';
import { checkPin, pinOf, readRoot } from '../../project/pins.js';
import { findProject, findRootFile } from '../../project/project.js';
import { metadataPath, type State } from '../storage/published-state.js';
import { Upstream } from './upstream.js';

/** Whether the project around `cwd` trusts the URL under one of this repository's roots. */
async function isPinnedToUs(state: State, cwd: string, url: string): Promise<boolean> {
  try {
    const project = findProject(cwd);
    const file = project && findRootFile(project, url);
    const committed = file === undefined ? undefined : readIfPresent(file);
    const pin = committed ? pinOf(readRoot(committed, url)) : own(project?.config.repositories, url)?.root;
    const ours = pin && (await state.parts.storage.read(metadataPath(state.ecosystem, 'root', pin.version ?? 1)));
    if (ours) checkPin(readRoot(ours, url), pin);
    return ours !== undefined;
  } catch (error) {
    // Another root, or a project that is none of this command's business.
    if (asTufguardError(error).code === 'INTERNAL') throw error;
    return false;
  }
}

/**
 * The registries to mirror from. A protected project routes its names to the mirror itself, so such a route gives way
 * to the one outside the project, and else to npm's own registry. `elsewhere` is a folder without an .npmrc.
 */
export async function openUpstream(
  state: State,
  { cwd = process.cwd(), from, server }: { cwd?: string; from?: string; server?: string },
  elsewhere: string,
): Promise<Upstream> {
  const known = [state.settings.url, server && normalizeRegistry(server)];
  const isSelf = async (url: string): Promise<boolean> =>
    URL.canParse(url) && (known.includes(normalizeRegistry(url)) || isPinnedToUs(state, cwd, normalizeRegistry(url)));
  if (from !== undefined) {
    if (await isSelf(from)) throw usage('--from names the mirror itself.', 'Give the registry that has the packages.');
    return new Upstream(readNpmrc(cwd, { registry: from }), cwd, { default: normalizeRegistry(from) });
  }
  const npmrc = readNpmrc(cwd);
  const registries: Record<string, string> = {};
  for (const [scope, url] of [readNpmrc(elsewhere), npmrc].flatMap((layer) => Object.entries(registriesIn(layer)))) {
    if (!(await isSelf(url))) registries[scope] = url;
  }
  return new Upstream(npmrc, cwd, registries);
}
