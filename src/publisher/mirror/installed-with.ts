import { type Dict, dict, own, stringEntries } from '../../base/data.js';
import { dependenciesOf, type Dependency } from '../../base/npm/packument.js';

/** Yarn adds node-gyp to a package that has such a script. */
export const BUILDS_NATIVELY = /\b(node-gyp|prebuild-install)\b/;

/** The dependencies that every manager installs with a version. */
export function installedWith(manifest: Dict): Dependency[] {
  const bundled = manifest.bundleDependencies ?? manifest.bundledDependencies;
  return dependenciesOf(manifest).filter(({ name, optional }) => {
    const isInside = bundled === true ? !optional : Array.isArray(bundled) && bundled.includes(name);
    return !isInside && !(optional && dict(own(dict(manifest.peerDependenciesMeta), name)).optional);
  });
}

/** Those that only Yarn asks the registry for: node-gyp, and the ones that the archive bundles. */
export function addedByYarn(manifest: Dict): Dependency[] {
  const usual = new Set(installedWith(manifest).map(({ name }) => name));
  const bundled = dependenciesOf(manifest, ['dependencies', 'optionalDependencies']).filter(
    ({ name }) => !usual.has(name),
  );
  const builds = stringEntries(manifest.scripts).some(([, script]) => BUILDS_NATIVELY.test(script));
  const hasGyp = dependenciesOf(manifest).some(({ name }) => name === 'node-gyp');
  const added = [...bundled, ...(builds && !hasGyp ? [{ name: 'node-gyp', spec: 'latest' }] : [])];
  return added.map(({ name, spec }) => ({ name, spec, optional: true }));
}
