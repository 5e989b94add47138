// Copies of what the first release stored, from fixtures/format-1/.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { cpSync, mkdirSync, readdirSync, readFileSync, renameSync } from 'node:fs';
import { join, relative } from 'node:path';
import { extract } from 'tar';
import { PASSPHRASE, serve } from '../server/support.js';
import { isolatedEnv, succeeded, tempDir, TOP, tufguard } from '../support/process.js';
import { App } from '../support/world.js';

export const FIXTURES = join(TOP, 'fixtures/format-1');
export const fixtureJson = (name) => JSON.parse(readFileSync(join(FIXTURES, name), 'utf8'));
export const TOKENS = fixtureJson('throwaway-tokens.json');
export const FIRST_ROOT = join(FIXTURES, 'npm-repository/public/-/tuf/1.root.json');
/** Where the npm repository was served when the projects were protected. */
export const RECORDED_URL = 'http://127.0.0.1:4880/';

/** A new folder with copies of these fixtures in it. */
export function copyOf(...names) {
  const dir = tempDir('format-1');
  for (const name of names) cpSync(join(FIXTURES, name), join(dir, name), { recursive: true });
  return dir;
}

export function filesBelow(dir) {
  return readdirSync(dir, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => relative(dir, join(entry.parentPath, entry.name)));
}

/** Runs a command of words in `cwd`, and gives its JSON. */
export async function answer(cwd, command, extra) {
  const env = isolatedEnv(tempDir('home'), { TUFGUARD_PASSPHRASE: PASSPHRASE, ...extra });
  return JSON.parse(succeeded(await tufguard([...command.split(' '), '--json'], { cwd, env })).stdout);
}

/** Serves a repository with this build, at a time when the released token is valid. */
export function serveReleased(repo, env) {
  return serve({ repo }, { NODE_OPTIONS: `--import=${new URL('clock.js', import.meta.url)}`, ...env });
}

/** `actual` has every key of `released` with the same value, at every depth. It may have more keys. */
export function assertKeeps(actual, released, message) {
  const isObject = (value) => typeof value === 'object' && value !== null;
  const cut = (value, model) => {
    if (!isObject(value) || !isObject(model)) return value;
    if (Array.isArray(value)) return value.map((item, i) => cut(item, model[i]));
    return Object.fromEntries(Object.keys(model).map((key) => [key, cut(value[key], model[key])]));
  };
  assert.deepEqual(cut(actual, released), released, message);
}

/** A copy of a folder in projects/, with the hook files that were committed in it. */
export function releasedProject(name) {
  const dir = join(copyOf(`projects/${name}`), 'projects', name);
  const cwd = join(dir, '.pki/tufguard');
  mkdirSync(cwd);
  extract({ file: join(FIXTURES, 'hook.tgz'), cwd, sync: true }, fixtureJson('hook-files.json')[name]);
  return dir;
}

/**
 * A project as the first release protected it, with that release's hook, for the registry at `url`. It depends on
 * `top` and `@acme/leaf`. `name` is a manager's id, or `npm11-strict`.
 *
 * For a registry other than the fixtures' own, give its first root; the project then has no lockfile:
 * `releasedApp(id, world.registry.url, world.registry.repo.root())`.
 */
export function releasedApp(name, url, root) {
  const app = Object.assign(new App(name.replace('-strict', ''), releasedProject(name)), { isProtected: true });
  for (const file of filesBelow(app.dir).filter((file) => !file.startsWith('.pki')))
    app.write({ [file]: app.read(file).replaceAll(RECORDED_URL, url) });
  const [recordedRoot, rootFile] = [RECORDED_URL, url].map(
    (at) => `.pki/tuf/${new URL(at).host.replace(':', '_')}.json`,
  );
  renameSync(join(app.dir, recordedRoot), join(app.dir, rootFile));
  if (root) {
    const hashes = { sha256: createHash('sha256').update(root).digest('hex') };
    app.write({ [rootFile]: root });
    app.editJson('package.json', (json) => (json.tufguard.repositories[url].root = { hashes }));
    app.remove(app.manager.lockfile);
  }
  return app;
}

/** Runs the manager through the committed hook alone. `app.run` would wrap npm, Bun and Deno in this build. */
export function runCommittedHook(app, args = ['install'], options) {
  if (!app.manager.wrapped) return app.plain(args, options);
  return app.exec('node', ['.pki/tufguard/guard.cjs', app.manager.name, ...args], options);
}
