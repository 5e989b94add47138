/** What `protect` does for a project that had php-tuf's plugin, or that is a Drupal site. */
import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { globSync } from 'tinyglobby';
import { PLUGIN_NAME } from '../../base/composer/names.js';
import { own } from '../../base/data.js';
import { locateRepository } from '../../guard/composer/routing.js';
import { configSourcesIn, mergeConfig } from '../../project/config.js';
import type { Edits } from '../../project/edit.js';
import { pinOf, readRoot } from '../../project/pins.js';
import { RC_FILES, ROOTS_DIR } from '../../project/places.js';
import { findRootFile } from '../../project/project.js';
import type { Pin } from '../../project/schema.js';

/**
 * Moves the root of each of these repositories from tuf/ to .pki/tuf/, so that .pki/ is all that a deployment must
 * copy. Returns the pins that the project's configuration lacks.
 */
export function takeOverRoots(edits: Edits, dir: string, urls: readonly unknown[]): Map<string, Pin> {
  const pins = new Map<string, Pin>();
  const folder = join(dir, 'tuf');
  if (!existsSync(folder)) return pins;
  const { repositories } = mergeConfig(configSourcesIn(dir));
  const used = new Set<string>();
  for (const registry of new Set(urls.flatMap((url) => locateRepository(url)?.registry ?? []))) {
    const file = findRootFile({ rootDirs: [join(dir, ROOTS_DIR), folder] }, registry);
    const bytes = file !== undefined && dirname(file) === folder && edits.read(file);
    if (!bytes) continue;
    const root = readRoot(bytes, file);
    const { version, expires } = root.envelope.signed;
    used.add(file);
    edits.set(join(dir, ROOTS_DIR, basename(file)), bytes);
    edits.notes.push(`Took over ${registry} from tuf/${basename(file)}, at root ${version}.`);
    if (new Date(expires) < new Date()) {
      edits.notes.push(
        `That root expired at ${expires}. Installs work only if the repository has a newer one: ` +
          '"tufguard status" shows that, and "tufguard protect --update" commits it.',
      );
    }
    const isBeingPinned = RC_FILES.some((name) => edits.read(join(dir, name))?.includes(registry));
    if (!own(repositories, registry)?.root && !isBeingPinned) pins.set(registry, pinOf(root));
  }
  for (const name of globSync('*.json', { cwd: folder }).sort()) {
    if (used.has(join(folder, name))) edits.set(join(folder, name), undefined);
    else edits.notes.push(`tuf/${name} was left as it is: no repository in composer.json uses it.`);
  }
  return pins;
}

/** Package Manager's validators know plugins by name. */
export function drupalNotes(names: readonly string[]): string[] {
  if (!names.some((name) => /^drupal\/(core|core-recommended|automatic_updates)$/.test(name))) return [];
  return [
    `If this site uses Drupal's Package Manager: add ${PLUGIN_NAME} to additional_trusted_composer_plugins in ` +
      "package_manager.settings; do not set $settings['package_manager_bypass_tuf'] to FALSE, as that check accepts " +
      "only php-tuf's plugin; and put Node on the web server's PATH.",
  ];
}
