/** Version 1 of npm's lockfile, turned into the `packages` of later ones as npm does it. */
import { posix, relative, sep } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { type Dict, dict, isDict, optionalString } from '../base/data.js';
import { isVersion, splitSpec } from '../base/npm/names.js';
import { localPath } from '../base/npm/sources.js';
import { unreadableLock } from './lock.js';

const ARCHIVE = /\.(tgz|tar(\.gz)?)$/i;
const GIT = /^(git(\+\w+)?|github|gitlab|bitbucket|gist):/;
const PLACE = /^(?!\.\.\/)(.*\/)?node_modules\/(@[^/]+\/)?[^/]+$/;
const isSource = (spec: unknown): boolean =>
  typeof spec === 'string' && !spec.startsWith('npm:') && (/[:/\\]|^\./.test(spec) || ARCHIVE.test(spec));

/** The fields that npm may take the source from. `version` settles it only beside a digest, or if it is git. */
function sourcesOf(version: string, { integrity, resolved, from }: Dict): unknown[] {
  const inVersion = /[:/]/.test(version) ? [version] : [];
  if (inVersion.length > 0 && (integrity || GIT.test(version))) return inVersion;
  const other = resolved ? [resolved] : !integrity && isSource(from) ? [from] : [];
  return [...new Set([...inVersion, ...other])];
}

/** Where no dependant accepts a package, as after `--force`, npm writes its URL for a version, and reads that back. */
function versionIn(name: string, version = ''): string {
  const [file, start] = [posix.basename(version, '.tgz'), `${posix.basename(name)}-`];
  const found = /^https?:/.test(version) && file.startsWith(start) ? file.slice(start.length) : '';
  return isVersion(found) ? found : version;
}

export function flatten(dependencies: unknown, file: string, dir: string): Dict {
  const packages: Record<string, unknown> = {};
  const targets = new Set<string>();
  const visit = (children: unknown, parent: string, depth: number): void => {
    if (parent.length > 4096 || depth > 300) throw unreadableLock(file, 'it is nested too deeply');
    for (const [name, entry] of Object.entries(dict(children))) {
      if (!isDict(entry) || typeof entry.version !== 'string') throw unreadableLock(file, `"${name}" has no version`);
      const location = `${parent && `${parent}/`}node_modules/${name}`;
      const [real, version] = entry.version.startsWith('npm:')
        ? splitSpec(entry.version.slice(4))
        : [name, entry.version];
      const [resolved, second] = sourcesOf(version ?? '', entry);
      const source = optionalString(resolved) ?? '';
      const folder = source.startsWith('file:') && !ARCHIVE.test(source) ? localPath(source, dir) : undefined;
      const target = folder && relative(dir, folder).replaceAll(sep, '/');
      // npm gives a link's other fields to its target, and may unpack there.
      const isDisguised =
        target !== undefined && [entry.resolved, entry.from].some((other) => other && other !== source);
      if (second !== undefined || isDisguised) throw unreadableLock(file, `"${location}" has two sources`);
      if (target !== undefined) targets.add(target);

      const { integrity, requires } = entry;
      const bundled = Object.entries(dict(entry.dependencies)).filter(([, child]) => dict(child).bundled);
      const bundleDependencies = bundled.map(([child]) => child);
      const converted =
        target === undefined
          ? {
              name: real,
              version: versionIn(real, version),
              resolved,
              integrity,
              dependencies: requires,
              bundleDependencies,
            }
          : { link: true, resolved: target };
      // Two links to one folder list the same packages. Were they to differ, one would go unjudged.
      if (location in packages && !isDeepStrictEqual(packages[location], converted))
        throw unreadableLock(file, `"${location}" is listed twice`);
      packages[location] = converted;
      // What is listed below a link lies in the folder that it leads to.
      visit(entry.dependencies, target ?? location, depth + 1);
    }
  };
  visit(dependencies, '', 0);
  // npm makes an entry for a target that has none. In a package's place, it installs whatever the registry then offers.
  for (const target of targets) if (PLACE.test(target)) packages[target] ??= {};
  return packages;
}
