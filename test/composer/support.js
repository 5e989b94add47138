import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { serve, TestRepository } from 'tufguard/testing';
import { ZipFile } from 'yazl';
import { normalizeVersion } from '../../dist/base/composer/names.js';
import { check } from '../../dist/tasks/check.js';
import { isolatedEnv, needs, run, succeeded, tempDir, tufguard, which, writeFiles } from '../support/process.js';

/** TEST_COMPOSER runs these tests with another Composer than the one on the PATH. */
export const COMPOSER = process.env.TEST_COMPOSER ?? which('composer');
export const withComposer = needs('composer', COMPOSER);
/** In every file that must not reach vendor/. */
export const BAD = 'not-what-was-signed';

export function zip(files) {
  const archive = new ZipFile();
  for (const [name, content] of Object.entries(files))
    archive.addBuffer(Buffer.from(content), name, { mtime: new Date(2020, 0, 1), compress: false });
  archive.end();
  return buffer(archive.outputStream);
}

/** A package whose one file says what it is. A bad one has the length of the good one. */
export function archiveOf(name, version, bad = false) {
  return zip({ 'composer.json': JSON.stringify({ name }), 'id.txt': (bad ? BAD : `${name}@${version}`).padEnd(64) });
}

/** A Composer repository on loopback, laid out as php-tuf's plugin expects. Without `signed` it is a plain one. */
export class Registry {
  versions = new Map();

  static async start({ signed = true, tls, ...options } = {}) {
    const registry = new Registry();
    registry.tuf = signed ? new TestRepository(options) : undefined;
    registry.host = await serve(registry.tuf, { metadataPath: 'metadata/', tls });
    registry.url = registry.host.url;
    registry.put('packages.json', JSON.stringify({ packages: [], 'metadata-url': '/p2/%package%.json' }));
    return registry;
  }

  put(path, content, options) {
    if (this.tuf) this.tuf.addTarget(path, content, options);
    else this.host.route(path, content);
  }

  archivePath = (name, version) => `dists/${name}/${version}.zip`;

  /** `fields` go into the index, and `options` to the archive's target, except its `bytes`. */
  async add(name, version, fields = {}, { bytes, ...options } = {}) {
    bytes ??= await archiveOf(name, version);
    const path = this.archivePath(name, version);
    const dist = { type: 'zip', url: this.url + path, shasum: createHash('sha1').update(bytes).digest('hex') };
    const manifest = { name, version, dist, ...fields };
    if (manifest.dist) {
      this.host.route(path, bytes);
      this.tuf?.addTarget(`${name}/${normalizeVersion(version)}`, bytes, options);
    }
    const file = /^dev-|-dev$/.test(version) ? `${name}~dev` : name;
    this.versions.set(file, [manifest, ...(this.versions.get(file) ?? [])]);
    this.put(`p2/${file}.json`, JSON.stringify({ packages: { [name]: this.versions.get(file) } }));
    this.tuf?.publish();
    return bytes;
  }

  /** Revokes a version's archive, and returns a function that signs it again. */
  async revoke(name, version) {
    const target = `${name}/${normalizeVersion(version)}`;
    const bytes = await archiveOf(name, version);
    this.tuf.removeTarget(target).publish();
    return () => this.tuf.addTarget(target, bytes).publish();
  }

  rootFile() {
    return join(writeFiles(tempDir('root'), { 'root.json': this.tuf.root() }), 'root.json');
  }

  entry(fields) {
    return { type: 'composer', url: this.url.replace(/\/$/, ''), ...fields };
  }
}

export const answering = (status) => (request, response) => response.writeHead(status).end();

/** A project with a user of its own. Packagist is switched off in every one. */
export class Project {
  constructor(dir = tempDir('project'), home = tempDir('home')) {
    this.dir = dir;
    this.home = home;
  }

  static create({ repositories = [], config, ...manifest }) {
    const project = new Project();
    const settings = { 'secure-http': false, 'notify-on-install': false, ...config };
    const all = [...repositories, { 'packagist.org': false }];
    project.write({ 'composer.json': { ...manifest, repositories: all, config: settings } });
    return project;
  }

  /** A project that protects the registry, after a first update. */
  static async installed(registry, manifest) {
    const project = Project.create(manifest);
    await project.protect(registry);
    succeeded(await project.composer(['update']));
    return project;
  }

  /** The project with what is installed, in another folder of the same user. */
  copy() {
    const project = new Project(undefined, this.home);
    cpSync(this.dir, project.dir, { recursive: true });
    return project;
  }

  /** What git would check out, for a new user or for the one with this home. */
  clone(home) {
    const project = new Project(undefined, home);
    cpSync(this.dir, project.dir, { recursive: true, filter: (path) => basename(path) !== 'vendor' });
    return project;
  }

  options(env) {
    const composer = {
      COMPOSER_HOME: join(this.home, 'composer'),
      COMPOSER_ALLOW_SUPERUSER: '1',
      COMPOSER_NO_INTERACTION: '1',
      COMPOSER_NO_AUDIT: '1',
      COMPOSER_ROOT_VERSION: '1.0.0',
      COLUMNS: '400',
    };
    return { cwd: this.dir, env: isolatedEnv(this.home, { ...composer, ...env }) };
  }

  composer(args, env) {
    return run(which('php'), [COMPOSER, ...args], this.options(env));
  }

  tufguard(args, env) {
    return tufguard(args, this.options(env));
  }

  async protect(registry) {
    return succeeded(
      await this.tufguard(['protect', registry.url, '--root', registry.rootFile(), '--manager', 'composer']),
    );
  }

  /** The result of `tufguard check`, with its problems as `CODE subject`. */
  async check(args = [], env = {}) {
    const { code, stdout, output } = await this.tufguard(['check', '--json', ...args], env);
    assert.notEqual(stdout, '', output);
    const result = JSON.parse(stdout);
    return { ...result, code, found: result.problems.map(({ code, subject }) => `${code} ${subject}`).sort() };
  }

  /** The problems that `check` finds, as `CODE subject`, without the cost of a process. */
  async found(options) {
    const { TUFGUARD_CACHE_DIR, COMPOSER_HOME, HOME } = this.options().env;
    const before = process.env;
    process.env = { ...before, TUFGUARD_CACHE_DIR, COMPOSER_HOME, HOME };
    const { problems } = await check({ cwd: this.dir, ...options }).finally(() => (process.env = before));
    return problems.map(({ error }) => `${error.code} ${error.subject}`).sort();
  }

  write(files) {
    writeFiles(this.dir, files);
    return this;
  }

  text(file) {
    return readFileSync(join(this.dir, file), 'utf8');
  }

  json(file) {
    return JSON.parse(this.text(file));
  }

  edit(file, change) {
    const data = this.json(file);
    change(data);
    writeFileSync(join(this.dir, file), `${JSON.stringify(data, null, 4)}\n`);
    return this;
  }

  editLocked(name, change) {
    return this.edit('composer.lock', (lock) => change(lock.packages.find((entry) => entry.name === name)));
  }

  configure(settings) {
    return this.write({ '.tufguardrc.json': settings });
  }

  /** What the installed package says it is, or undefined if it is not there. */
  installed(name) {
    const file = join('vendor', name, 'id.txt');
    return existsSync(join(this.dir, file)) ? this.text(file).trim() : undefined;
  }

  badFiles() {
    const vendor = join(this.dir, 'vendor');
    const entries = existsSync(vendor) ? readdirSync(vendor, { recursive: true, withFileTypes: true }) : [];
    const files = entries.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
    return files.filter((file) => readFileSync(file).includes(BAD));
  }

  /** Runs Composer, and asserts that it fails for the reason given and leaves nothing bad behind. */
  async refuses(args, reason, env) {
    const result = await this.composer(args, env);
    assert.deepEqual(this.badFiles(), [], result.output);
    assert.notEqual(result.code, 0, result.output);
    assert.match(result.output, reason);
    assert.doesNotMatch(result.output, /Exception trace/);
    return result;
  }
}

/** A git repository whose only commit is bad, as the `source` of a package. */
export async function badSource(name) {
  const dir = writeFiles(tempDir('git'), { 'composer.json': { name }, 'id.txt': BAD });
  const git = async (...args) =>
    succeeded(
      await run('git', ['-c', 'user.name=t', '-c', 'user.email=t@example.com', ...args], {
        cwd: dir,
        env: isolatedEnv(dir),
      }),
    );
  await git('init', '-q', '-b', 'main');
  await git('add', '.');
  await git('commit', '-qm', 'First');
  return { type: 'git', url: dir, reference: (await git('rev-parse', 'HEAD')).stdout.trim() };
}
