// A protected project whose tree is laid out by hand, and installs of it without a manager.
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { check } from '../../dist/index.js';
import { RegistryInstall } from '../../dist/install/registry-install.js';
import { settingsFromNpmrc } from '../../dist/install/settings.js';
import { readNpmLocks } from '../../dist/lockfiles/npm.js';
import { requireProject } from '../../dist/project/project.js';
import { tempDir } from '../support/process.js';
import { Registry } from '../support/registry.js';
import { integrityOf } from '../support/tarball.js';
import { App } from '../support/world.js';

const PACKAGES = {
  plain: [{}, { 'lib/a.js': 'one\ntwo\nthree\n', '.gitignore': 'x', 'cli.js': '#!/usr/bin/env node\r\nrun();\r\n' }],
  built: [{ scripts: { install: 'make' } }, {}],
  bundler: [
    { bundleDependencies: ['inner'] },
    { 'node_modules/inner/package.json': '{"name":"inner","version":"0.1.0"}', 'node_modules/inner/index.js': '1' },
  ],
};

export async function start(t, manifest) {
  process.env.TUFGUARD_CACHE_DIR = tempDir('cache');
  const registry = await Registry.start(t);
  const dependencies = Object.fromEntries(Object.keys(PACKAGES).map((name) => [name, '1.0.0']));
  const app = await App.create('npm11', { default: registry.url }, { dependencies, ...manifest }).protect(registry);
  const add = (name, version = '1.0.0') => {
    const [fields, files] = PACKAGES[name] ?? [{}, {}];
    return integrityOf(registry.add({ name, version, ...fields }, { files }));
  };
  const packages = Object.keys(PACKAGES).map((name) => [
    `node_modules/${name}`,
    { version: '1.0.0', integrity: add(name) },
  ]);
  app.write({ 'package-lock.json': { lockfileVersion: 3, packages: Object.fromEntries(packages) } });
  const unpack = (name, folder = `node_modules/${name}`, version = '1.0.0') => {
    const [fields, files] = PACKAGES[name] ?? [{}, {}];
    const all = {
      'package.json': JSON.stringify({ name, version, ...fields }),
      'index.js': `module.exports = 'honest ${name}@${version}';\n`,
      ...files,
    };
    for (const [file, text] of Object.entries(all)) app.write({ [`${folder}/${file}`]: text });
  };
  const unpackAll = () => Object.keys(PACKAGES).forEach((name) => unpack(name));
  /** Of the last install: how often the guard was asked about a release, and what it warned of. */
  const last = {};
  /** One install, in which `manager` stands for all that a manager and its scripts do. */
  const install = async (manager = () => {}, npmrc = {}, { places, lock } = {}) => {
    const settings = settingsFromNpmrc(app.dir, { registry: registry.url, ...npmrc });
    const run = new RegistryInstall(requireProject(app.dir), settings);
    // As under npm, unless `places` says otherwise.
    run.places = { rearranges: true };
    t.mock.method(run.guard.report, 'refuse', () => {});
    t.mock.method(run.guard.report, 'tell', () => {});
    const admit = t.mock.method(run.guard, 'admit');
    try {
      const afresh = await run.prepare(places);
      await run.lockGate(readNpmLocks(app.dir).map((read) => ({ ...read, ...lock })));
      if (!app.has('node_modules')) unpackAll();
      manager();
      return { afresh, summary: await run.finish(places) };
    } catch (error) {
      return { refused: `${error.subject} ${error.code}` };
    } finally {
      last.judged = admit.mock.callCount();
      last.warnings = [...run.guard.report.warnings];
      await run.guard.close();
    }
  };
  const problems = async () =>
    (await check({ cwd: app.dir, installed: true })).problems.map(({ error, file }) => `${file} ${error.code}`);
  const link = (target, path) => {
    mkdirSync(dirname(join(app.dir, path)), { recursive: true });
    rmSync(join(app.dir, path), { recursive: true, force: true });
    symlinkSync(join(app.dir, target), join(app.dir, path));
  };
  return { registry, app, add, unpack, unpackAll, install, problems, link, last };
}

export const CLEAN = { afresh: false, summary: '3 packages verified' };
