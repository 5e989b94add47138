import { Guard } from '../../dist/guard/guard.js';
import { FetchGate } from '../../dist/guard/npm/fetch-gate.js';
import { findLockProblems } from '../../dist/guard/npm/lock-gate.js';
import { SILENT } from '../../dist/guard/report.js';
import { requireProject } from '../../dist/project/project.js';
import { tempDir, writeFiles } from '../support/process.js';

/** A project under npm's signatures, and one user's cache. Each `open()` is one run of the gates, without a manager. */
export function project(t, registry, { entry, manifest, routes, ...config } = {}) {
  const cache = tempDir('cache');
  const repositories = {
    [registry.url]: { npmSignatures: true, metadataUrl: registry.sigstore.metadataUrl, covers: ['*'], ...entry },
  };
  const dir = writeFiles(tempDir('app'), {
    '.git/HEAD': '',
    'package.json': { ...manifest, tufguard: { ...config, repositories: { ...repositories, ...config.repositories } } },
    [`.pki/tuf/${new URL(registry.url).host.replace(':', '_')}.json`]: registry.root ?? registry.repo.root(),
  });
  function open({ afresh = false, offline } = {}) {
    process.env.TUFGUARD_CACHE_DIR = cache;
    const guard = new Guard(requireProject(dir), { network: { retries: 0, offline }, output: SILENT });
    guard.afresh = afresh;
    t.after(() => guard.close());
    return new FetchGate(guard, { committed: {}, effective: { default: registry.url, ...routes } });
  }
  /** `passes`, or the code of the refusal. */
  const verdict = (name, version, options) =>
    open(options)
      .admit({ name, version })
      .then(
        () => 'passes',
        ({ code }) => code,
      );
  const lockProblems = async (entries, options) =>
    (await findLockProblems(open(), { file: 'the lockfile', dir, entries }, options)).map(
      ({ error }) => `${error.subject} ${error.code}`,
    );
  return { dir, open, verdict, lockProblems };
}
