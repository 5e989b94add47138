import { basename } from 'node:path';
import coerce from 'semver/functions/coerce.js';
import compareBuild from 'semver/functions/compare-build.js';
import satisfies from 'semver/functions/satisfies.js';
import type { Listed } from '../../base/composer/index-file.js';
import {
  archiveTarget,
  lowerCase,
  METADATA_PATH,
  normalizeVersion,
  releaseVersion,
} from '../../base/composer/names.js';
import { TufguardError } from '../../base/errors.js';
import { readData } from '../../base/text.js';
import { configuredPlaces } from '../../guard/composer/installed.js';
import { judgeLock, type LockContext, missingPlugin } from '../../guard/composer/lock-gate.js';
import { ownerOf } from '../../guard/composer/ownership.js';
import { Router } from '../../guard/composer/routing.js';
import { composerFiles, readSettings } from '../../guard/composer/settings.js';
import { ComposerTree } from '../../guard/composer/tree.js';
import { Guard, unsigned } from '../../guard/guard.js';
import type { Inspection, Manager } from '../../install/manager.js';
import { parseLock } from '../../lockfiles/composer.js';
import { networkOf } from '../../net/composer-network.js';
import { addRepository, hook, renewContentHash, unhook } from './setup.js';

const PHP_CLASSES = [
  'Archives',
  'Curl',
  'Downloader',
  'Hook',
  'Indexes',
  'Internals',
  'Picks',
  'Pipe',
  'Session',
  'Vendor',
  'plugin/Plugin',
];

/** The version that was named, or else the newest in a semver range; a release before any other. */
function pick(versions: readonly Listed[], wanted: string): Listed | undefined {
  const exact = normalizeVersion(wanted);
  const named = versions.find(({ version }) => version === exact);
  if (named) return named;
  const releases = versions.flatMap((listed) => {
    const version = coerce(releaseVersion(listed.version), { includePrerelease: true });
    return version && !listed.version.startsWith('dev-') ? [{ listed, version }] : [];
  });
  releases.sort((a, b) => compareBuild(b.version, a.version));
  const inRange = releases.find(({ version }) => satisfies(version, wanted))?.listed;
  return inRange ?? (wanted === '*' ? (releases[0]?.listed ?? versions[0]) : undefined);
}

async function inspect(context: LockContext, name: string, wanted: string): Promise<Inspection> {
  const owner = await ownerOf(context.router, name, normalizeVersion(wanted));
  const repository = owner?.catalog.repository;
  const listed = pick((await owner?.catalog.listing(name))?.versions ?? [], wanted);
  const version = listed?.version ?? normalizeVersion(wanted);
  if (version === undefined) throw unsigned(`${name}@${wanted}`, repository?.url ?? 'A protected repository');
  // The verdict on an honest lockfile entry of that version.
  const lock = parseLock({ packages: [listed?.manifest ?? { name, version }] }, 'composer.lock');
  const [verdict] = await judgeLock({ ...context, declared: [] }, lock);
  const target = await repository?.find(archiveTarget(name, version));
  return { name, version: releaseVersion(version), repository, target, refusal: verdict?.error };
}

export const composer: Manager = {
  metadataPath: METADATA_PATH,
  installCommand: 'composer install',
  hookFiles: () => ['guard.cjs', 'composer/plugin/composer.json', ...PHP_CLASSES.map((name) => `composer/${name}.php`)],
  hook,
  unhook,
  settle: renewContentHash,

  route(edits, dir, registry, scopes) {
    if (scopes.length > 0) {
      throw new TufguardError('USAGE', '--scope is for npm registries.', {
        hint: 'A Composer repository covers the names that it signs. Narrow that with its "only" key in composer.json.',
      });
    }
    addRepository(edits, dir, registry);
    return undefined;
  },

  view(project, { output, offline, dir = project.dir }) {
    // COMPOSER speaks of the project, not of the folders below it.
    const files = dir === project.dir ? composerFiles(dir) : composerFiles(dir, '');
    const settings = readSettings(project, files);
    const network = networkOf(settings);
    const guard = new Guard(project, { network: { ...network, offline: offline ?? network.offline }, output });
    const router = new Router(guard);
    // On first use: `protect` takes a view just for its network settings, while there is no root yet.
    let configured = false;
    const context = (): LockContext => {
      if (!configured) router.configure(settings.repositories);
      configured = true;
      return { ...settings, guard, router };
    };
    return {
      guard,
      repositories: () => [
        ...new Set(
          context()
            .router.catalogs()
            .map(({ repository }) => repository),
        ),
      ],
      repository: (url) => context().router.repository(url),
      async check({ deep }) {
        guard.afresh = true;
        const data = readData(files.lockFile, JSON.parse, 'LOCKFILE_INVALID');
        if (data === undefined) {
          const hint = 'Run "composer update" and commit composer.lock.';
          throw new TufguardError('LOCKFILE_MISSING', `${dir} has no lockfile.`, { hint });
        }
        const lock = parseLock(data, basename(files.lockFile));
        const problems = (await judgeLock(context(), lock, { deep, frozen: !deep })).flatMap(({ error, entry }) =>
          error ? [{ error, file: lock.file, key: `"name": ${JSON.stringify(entry.manifest.name)}` }] : [],
        );
        const error = missingPlugin(context(), lock);
        return error ? [...problems, { error, file: lock.file, key: '"packages"' }] : problems;
      },
      tree: () => new ComposerTree(context(), configuredPlaces(settings.dir, settings.layers)),
      inspect: (name, version = '*') => inspect(context(), lowerCase(name), version),
    };
  },
};
