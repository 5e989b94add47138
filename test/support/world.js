import assert from 'node:assert/strict';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { protect } from '../../dist/tasks/protect.js';
import { managerEnv, MANAGERS } from './managers.js';
import { run, succeeded, tempDir, writeFiles } from './process.js';
import { Registry } from './registry.js';
import { tarball } from './tarball.js';

export const EVIL = 'PLANTED-BY-THE-ATTACKER';

/** The managers to test: all, or those in the comma-separated variable MANAGERS. */
export function managerIds(...ids) {
  const chosen = process.env.MANAGERS?.split(',');
  return (ids.length > 0 ? ids : Object.keys(MANAGERS)).filter((id) => chosen?.includes(id) ?? true);
}

/** A project folder and the user who works in it, with a real manager. */
export class App {
  constructor(id, dir, home = tempDir('home')) {
    Object.assign(this, { id, dir, home, manager: MANAGERS[id] });
    this.env = managerEnv(this.manager, home);
    mkdirSync(join(dir, '.git'), { recursive: true });
  }

  /** `registries` maps `default` and scopes to URLs. */
  static create(id, registries, manifest = {}, { home, files = {} } = {}) {
    const app = new App(id, tempDir('app'), home);
    const config = { ...app.manager.files };
    const routes = Object.entries(registries);
    if (id === 'yarn4') {
      const scopes = routes
        .filter(([scope]) => scope !== 'default')
        .map(([scope, url]) => `  ${scope.slice(1)}:\n    npmRegistryServer: ${url}\n`);
      config['.yarnrc.yml'] +=
        `npmRegistryServer: ${registries.default}\n${scopes.length > 0 ? 'npmScopes:\n' : ''}${scopes.join('')}`;
    } else {
      config['.npmrc'] =
        (config['.npmrc'] ?? '') +
        routes.map(([scope, url]) => `${scope === 'default' ? '' : `${scope}:`}registry=${url}\n`).join('');
    }
    if (manifest.workspaces && app.manager.name === 'pnpm')
      config['pnpm-workspace.yaml'] += `packages: ${JSON.stringify(manifest.workspaces)}\n`;
    const trusted = id === 'bun' && { trustedDependencies: ['@acme/leaf'] };
    app.write({
      ...config,
      'package.json': { name: 'app', version: '1.0.0', private: true, ...trusted, ...manifest },
      ...files,
    });
    if (app.manager.name === 'pnpm') app.editJson('package.json', (json) => delete json.workspaces);
    return app;
  }

  write(files) {
    writeFiles(this.dir, files);
  }

  read(file) {
    return readFileSync(join(this.dir, file), 'utf8');
  }

  has(file) {
    return existsSync(join(this.dir, file));
  }

  remove(...files) {
    for (const file of files) rmSync(join(this.dir, file), { recursive: true, force: true });
  }

  edit(file, change) {
    const before = this.has(file) ? this.read(file) : '';
    const after = change(before);
    assert.notEqual(after, before, `the edit of ${file} changed nothing`);
    this.write({ [file]: after });
  }

  editJson(file, change) {
    const json = JSON.parse(this.read(file));
    change(json);
    this.write({ [file]: json });
  }

  configure(settings) {
    this.editJson('package.json', (json) => Object.assign((json.tufguard ??= {}), settings));
  }

  exec(command, args, { env, cwd = '.', ...options } = {}) {
    return run(command, args, { cwd: join(this.dir, cwd), env: { ...this.env, ...env }, ...options });
  }

  tufguard(args, options) {
    return this.exec('tufguard', args, options);
  }

  async protect(registry, ...flags) {
    const root = join(tempDir('root'), 'root.json');
    writeFileSync(root, registry.repo.root());
    const manager = this.manager.name;
    // Hundreds of projects are protected, and a process for each would add a minute to the tests.
    // But npm 12 gets its extension by being on the PATH.
    if (flags.length === 0 && this.id !== 'npm12') await protect(this.dir, registry.url, { root, manager });
    else succeeded(await this.tufguard(['protect', registry.url, '--root', root, '--manager', manager, ...flags]));
    this.isProtected = true;
    return this;
  }

  /** The manager as someone without tufguard would run it. */
  plain(args = ['install'], options) {
    const scripts = this.id === 'deno' && ['install', 'add'].includes(args[0]) ? ['--allow-scripts'] : [];
    return this.exec(this.manager.name, [...args, ...scripts], options);
  }

  /** The manager as the docs say to run it. */
  run(args = ['install'], options) {
    if (!this.manager.wrapped || !this.isProtected) return this.plain(args, options);
    const scripts = this.id === 'deno' && ['install', 'add'].includes(args[0]) ? ['--allow-scripts'] : [];
    return this.tufguard([this.manager.name, ...args, ...scripts], options);
  }

  add(spec, options) {
    return this.run([...(this.manager.add ?? ['add']), this.id === 'deno' ? `npm:${spec}` : spec], options);
  }

  /** The committed files alone, for a new user unless `home` is given. */
  clone(home) {
    const dir = tempDir('clone');
    cpSync(this.dir, dir, {
      recursive: true,
      filter: (file) => !['node_modules', 'install-state.gz'].includes(basename(file)),
    });
    return Object.assign(new App(this.id, dir, home), { isProtected: this.isProtected });
  }

  /** What an installed package's index.js says about itself. */
  installed(name, from = '.') {
    const file = join(from, 'node_modules', name, 'index.js');
    return this.has(file) ? /'(.*)'/.exec(this.read(file))[1] : undefined;
  }

  get lockfile() {
    return this.read(this.manager.lockfile);
  }

  /** The lockfile without what the manager records about the hook itself. */
  get lockfileWithoutHook() {
    if (this.manager.name === 'npm')
      return this.lockfile.replace(/(?<="": \{[^{}]*),\n +"(hasInstallScript|npmExtensionHash)": [^,\n]+/g, '');
    return this.lockfile.replace(/^pnpmfileChecksum: .*\n\n/m, '');
  }

  evilFiles() {
    const modules = join(this.dir, 'node_modules');
    const files = existsSync(modules) ? readdirSync(modules, { recursive: true, withFileTypes: true }) : [];
    const paths = files.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
    return paths.filter((file) => readFileSync(file, 'latin1').includes(EVIL));
  }
}

/** A registry with `top`, which needs `@acme/leaf`, which has an install script; and ways to see what got through. */
export class World {
  marks = tempDir('marks');

  static async start(t, id, options) {
    const world = Object.assign(new World(), { id, registry: await Registry.start(t, options) });
    world.addLeaf('1.0.0');
    world.registry.add({ name: 'top', version: '1.0.0', dependencies: { '@acme/leaf': '^1.0.0' } });
    return world;
  }

  #leaf(version, mark, content) {
    const manifest = { name: '@acme/leaf', version, scripts: { postinstall: 'node mark.js' } };
    const script = `require('fs').writeFileSync(${JSON.stringify(join(this.marks, mark))}, '');\n`;
    return [manifest, { 'mark.js': script, ...(content && { 'index.js': `module.exports = '${content}';\n` }) }];
  }

  addLeaf(version, options) {
    const [manifest, files] = this.#leaf(version, 'honest');
    return this.registry.add(manifest, { files, ...options });
  }

  /** A version that must never be installed, though it may be signed for a while. */
  addEvilLeaf(version, options) {
    const [manifest, files] = this.#leaf(version, 'evil', EVIL);
    return this.registry.add(manifest, { files, ...options });
  }

  evilArchive(version = '1.0.0') {
    return tarball(...this.#leaf(version, 'evil', EVIL));
  }

  scriptRan(mark) {
    const ran = existsSync(join(this.marks, mark));
    rmSync(join(this.marks, mark), { force: true });
    return ran;
  }

  unprotectedApp(manifest, options) {
    return App.create(
      this.id,
      { default: this.registry.url },
      { dependencies: { top: '^1.0.0', '@acme/leaf': '^1.0.0' }, ...manifest },
      options,
    );
  }

  app(manifest, options) {
    return this.unprotectedApp(manifest, options).protect(this.registry);
  }

  assertNothingBad(app) {
    assert.deepEqual(app.evilFiles(), []);
    assert.equal(this.scriptRan('evil'), false, "the attacker's script ran");
  }

  assertRefused(app, result, code, subject = /@acme\/leaf|top|packages from/) {
    assert.notEqual(result.code, 0, result.output);
    assert.match(result.output, new RegExp(`tufguard: refused (${subject.source})\\S* ?\\S* \\((${code})\\)`));
    this.assertNothingBad(app);
  }

  assertInstalled(app, result, version = '1.0.0') {
    succeeded(result);
    assert.equal(app.installed('@acme/leaf'), `honest @acme/leaf@${version}`, result.output);
    assert.match(result.output, /tufguard: \d+ packages? verified/);
    this.assertNothingBad(app);
  }
}
