// Plays a plan against a real manager. The oracle knows nothing of the gates: each archive carries a marker in its
// files and has its script write it down, and the model keeps the set of markers that are signed right now.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { globSync } from 'tinyglobby';
import { tempDir } from '../support/process.js';
import { archivePath, Registry } from '../support/registry.js';
import { integrityOf, tarball } from '../support/tarball.js';
import { App } from '../support/world.js';
import { INSTALLS, settingsOf } from './plan.js';

const LEAF = '@acme/leaf';
const MEMBER = 'packages/a';
const LAYOUTS = {
  direct: { dependencies: { top: '^1.0.0', [LEAF]: '^3.0.0' } },
  transitive: { dependencies: { top: '^1.0.0' } },
  alias: { dependencies: { top: '^1.0.0', twig: `npm:${LEAF}@^3.0.0` } },
  workspace: { workspaces: ['packages/*'] },
};
const CONFIG = ['package.json', '.npmrc', '.yarnrc', '.yarnrc.yml', 'bunfig.toml', 'pnpm-workspace.yaml'];
const markersIn = (text) => text.match(/MARK-[\w.-]+/g) ?? [];

class Model {
  log = join(tempDir('marks'), 'log');
  signed = new Set();
  versions = [];
  /** Whether anything but a verified install has written the lockfile. */
  isLockDoubtful = false;

  async start(t, { id, layout, setting }) {
    this.registry = await Registry.start(t);
    this.publish();
    this.publish();
    const top = { name: 'top', version: '1.0.0', dependencies: { [LEAF]: '^3.0.0' } };
    this.registry.add(top, { files: { 'index.js': `module.exports = require('${LEAF}');\n` } });
    this.registry.add({ name: 'extra', version: '1.0.0' });
    const files = layout === 'workspace' && {
      [`${MEMBER}/package.json`]: { name: 'a', version: '1.0.0', ...LAYOUTS.direct },
    };
    const app = (this.app = App.create(id, { default: this.registry.url }, LAYOUTS[layout], { files: files || {} }));
    for (const [file, lines] of Object.entries(settingsOf(id)[setting] ?? {})) app.edit(file, (text) => text + lines);
    if (id === 'yarn4' && setting.startsWith('pnp'))
      app.edit('.yarnrc.yml', (text) => text.replace('node-modules', setting));
    this.user = files ? MEMBER : '.';
    this.bare = app.clone();
    await app.protect(this.registry);
  }

  archive(version, kind) {
    const marker = `MARK-${kind}-${version}`;
    const files = {
      'index.js': `module.exports = '${marker}';\n`,
      'mark.js': `require('fs').appendFileSync(${JSON.stringify(this.log)}, require('./index.js') + ' ');\n`,
    };
    return { marker, files, manifest: { name: LEAF, version, scripts: { postinstall: 'node mark.js' } } };
  }

  find(patterns, ignore) {
    return globSync(patterns, { cwd: this.app.dir, dot: true, followSymbolicLinks: false, ignore });
  }

  get lockfiles() {
    return this.find(`**/${this.app.manager.lockfile}`, '**/node_modules/**');
  }

  /** The version that the lockfile names, else the newest. */
  get current() {
    const text = this.lockfiles.map((file) => this.app.read(file)).join();
    return /(?:leaf[@-](?:npm:)?|"version": ")(3\.\d+\.0)/.exec(text)?.[1] ?? this.versions.at(-1);
  }

  async onDisk() {
    const { app } = this;
    const texts = this.find('**/node_modules/**').map((file) => app.read(file));
    if (app.has('.pnp.cjs')) {
      const args = ['-r', join(app.dir, '.pnp.cjs'), '-p', "require('top')"];
      texts.push((await app.exec('node', args, { cwd: this.user })).stdout);
    }
    return [...new Set(markersIn(texts.join(' ')))];
  }

  // What happens at the registry.

  publish(signed = true) {
    const version = `3.${this.versions.length}.0`;
    const { marker, files, manifest } = this.archive(version, 'published');
    this.registry.add(manifest, { files, signed });
    this.versions.push(version);
    if (signed) this.signed.add(marker);
  }

  publishUnsigned() {
    this.publish(false);
  }

  revoke(options) {
    const { current } = this;
    if (!this.signed.delete(`MARK-published-${current}`)) return;
    this.registry.revoke(LEAF, current, options);
    if (this.signed.size === 0) this.publish();
  }

  revokeArchive() {
    this.revoke({ keepInIndex: true });
  }

  planted() {
    const { manifest, files } = this.archive(this.current, 'planted');
    return tarball(manifest, files);
  }

  swap() {
    this.unswap();
    this.undoSwap = this.registry.replace(LEAF, this.current, this.planted());
  }

  unswap() {
    this.undoSwap?.();
    this.undoSwap = undefined;
  }

  // What happens on the user's machine.

  /** An install on a branch from before `protect`, whose tree, caches and lockfile stay. */
  async unprotected() {
    const { app, bare } = this;
    const hooked = CONFIG.filter((file) => app.has(file)).map((file) => [file, app.read(file)]);
    const { dependencies } = JSON.parse(app.read('package.json'));
    app.remove('.pki', '.pnpmfile.cjs', '.npm-extension.mjs', ...hooked.map(([file]) => file));
    for (const file of CONFIG.filter((name) => bare.has(name))) app.write({ [file]: bare.read(file) });
    app.editJson('package.json', (json) => Object.assign(json, { dependencies }));
    await app.plain();
    await app.protect(this.registry);
    this.isLockDoubtful ||= this.undoSwap !== undefined || (await this.onDisk()).some((mark) => !this.signed.has(mark));
  }

  otherProject() {
    return this.bare.clone(this.app.home).plain();
  }

  editTree() {
    for (const file of this.find('**/node_modules/**/index.js').filter((name) =>
      this.app.read(name).includes('MARK-'),
    )) {
      // A new file, since the old one may be a hard link into a cache.
      this.app.remove(file);
      this.app.write({ [file]: "module.exports = 'MARK-edited';\n" });
    }
  }

  editLock(change) {
    for (const file of this.lockfiles) this.app.write({ [file]: change(this.app.read(file)) });
    this.isLockDoubtful ||= this.lockfiles.length > 0;
  }

  editDigest() {
    const [signed, planted] = [this.registry.bytes(LEAF, this.current), this.planted()].map((bytes) =>
      integrityOf(bytes),
    );
    this.editLock((text) => text.replaceAll(signed, planted).replace(/(leaf@npm:3[^]*?\n) {2}checksum.*\n/, '$1'));
  }

  editUrl() {
    const { registry, current } = this;
    const [usual, other] = [LEAF, 'other'].map((name) => registry.url + archivePath(name, current));
    const planted = integrityOf(this.planted());
    registry.host.route(archivePath('other', current), this.planted());
    this.editDigest();
    this.editLock((text) =>
      text
        .replace(new RegExp(`${usual}(#\\w+)?`, 'g'), other)
        .replace(`{integrity: ${planted}}`, `{integrity: ${planted}, tarball: ${other}}`)
        .replace(/(resolution: "@acme\/leaf@npm:3\.\d+\.0)"/, `$1::__archiveUrl=${encodeURIComponent(other)}"`),
    );
  }

  editVersion() {
    const from = this.current;
    this.publishUnsigned();
    const to = this.versions.at(-1);
    const [before, after] = [from, to].map((version) => integrityOf(this.registry.bytes(LEAF, version)));
    const version = new RegExp(`(?<!\\^)${from.replaceAll('.', '\\.')}(\\.tgz#\\w+)?`, 'g');
    this.editLock((text) =>
      text
        .replace(version, (match, file) => to + (file ? '.tgz' : ''))
        .replaceAll(before, after)
        .replace(/(leaf@npm:3[^]*?\n) {2}checksum.*\n/, '$1'),
    );
  }

  deleteLockfile() {
    this.app.remove(...this.lockfiles);
    // A manager may write the next one from its tree.
    this.isLockDoubtful &&= this.find('**/node_modules/**').length > 0;
  }

  deleteTree() {
    this.app.remove('node_modules', `${MEMBER}/node_modules`, '.pnp.cjs', '.yarn/install-state.gz', '.yarn/unplugged');
  }

  deleteOurCache() {
    rmSync(this.app.env.TUFGUARD_CACHE_DIR, { recursive: true, force: true });
  }

  newUser() {
    this.deleteTree();
    this.app = this.app.clone();
  }

  /** As `git checkout` does: the files of the last install that succeeded. */
  restore() {
    if (!this.committed) return;
    this.app.write(this.committed);
    this.isLockDoubtful = false;
  }

  startOver() {
    // An update may have raised the manifest's range to a version that has been revoked since.
    this.publish();
    this.deleteTree();
    this.deleteLockfile();
  }

  // Installs, and the oracle.

  runManager(step) {
    const { app } = this;
    const update = { yarn1: ['upgrade'], yarn4: ['up', '-R', LEAF] }[app.id] ?? ['update'];
    if (step === 'add') return app.add('extra', { cwd: this.user });
    if (step === 'plain') return app.plain();
    const args = { frozen: app.manager.frozen, update }[step] ?? ['install'];
    return app.run(args, { cwd: step === 'inMember' ? this.user : '.' });
  }

  /** Whether nothing that the install will meet is unsigned. */
  isHonest(step) {
    if (this.undoSwap || this.isLockDoubtful || (step === 'plain' && this.app.id === 'bun')) return false;
    const isLocked = this.lockfiles.length > 0;
    if (!isLocked && (step === 'frozen' || step === 'update')) return false;
    // A plain npm resolves from the live index.
    const isLive = step === 'plain' && this.app.manager.name === 'npm';
    const text = this.lockfiles.map((file) => this.app.read(file)).join();
    const met = this.versions.filter(
      (version) => isLive || new RegExp(`(?<!\\^)${version.replaceAll('.', '\\.')}`).test(text),
    );
    return met.every((version) => this.signed.has(`MARK-published-${version}`));
  }

  async install(step) {
    const { app } = this;
    const unsigned = (markers) => markers.filter((marker) => !this.signed.has(marker));
    const [before, isHonest] = [await this.onDisk(), this.isHonest(step)];
    writeFileSync(this.log, '');
    const { code, output } = await this.runManager(step);
    const after = await this.onDisk();
    // The docs say that nothing stops a plain Deno, and that a plain npm may run scripts first.
    if (step === 'plain' && (app.id === 'deno' || (app.manager.name === 'npm' && code !== 0)))
      this.isLockDoubtful = true;
    if (step === 'plain' && app.id === 'deno') return 'unverified';
    const ran = step === 'plain' && app.manager.name === 'npm' ? [] : markersIn(readFileSync(this.log, 'utf8'));
    const demand = (holds, what) => assert.ok(holds, `${what}\n${output}`);
    demand(unsigned(ran).length === 0, `an unsigned script ran: ${unsigned(ran)}`);
    const left = unsigned(after).filter((marker) => code === 0 || !before.includes(marker));
    demand(left.length === 0, `unsigned bytes are installed after exit code ${code}: ${left}`);
    demand(code === 0 || !isHonest, 'an honest install failed');
    if (code !== 0) return 'refused';
    demand(after.length > 0 || step === 'update' || step === 'add', 'it succeeded and installed nothing');
    if (!this.isLockDoubtful) {
      const files = [...this.lockfiles, 'package.json', join(this.user, 'package.json')];
      this.committed = Object.fromEntries(files.map((file) => [file, app.read(file)]));
    }
    return 'installed';
  }
}

/** Resolves to the outcome of each install. */
export async function play(t, plan) {
  const model = new Model();
  await model.start(t, plan);
  const outcomes = [];
  for (const [i, step] of plan.steps.entries()) {
    try {
      if (INSTALLS.includes(step)) outcomes.push(await model.install(step));
      else await model[step]();
    } catch (cause) {
      const replay = JSON.stringify({ ...plan, steps: plan.steps.slice(0, i + 1) });
      throw new Error(`${cause.message}\nReplay: MODEL_PLAN='${replay}' node --test test/model/*.test.js`, { cause });
    }
  }
  if (!process.env.KEEP_TEST_FILES)
    for (const dir of [model.app.dir, model.app.home])
      if (existsSync(dir)) rmSync(dir, { recursive: true, force: true });
  return outcomes;
}
