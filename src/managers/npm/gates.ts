/**
 * Both gates inside npm. No proxy or registry setting is involved, so no flag, variable or cache can route around
 * them: indexes come from the fetch gate, the tree that npm is about to build passes the lock gate, and an archive is
 * unpacked only under its signed digest.
 */
import { rmSync } from 'node:fs';
import { join, relative, sep } from 'node:path';
import { dict, memo, optionalString } from '../../base/data.js';
import type { TufguardError } from '../../base/errors.js';
import { isVersion, splitSpec } from '../../base/npm/names.js';
import type { PackageId } from '../../guard/npm/fetch-gate.js';
import { findLockProblems } from '../../guard/npm/lock-gate.js';
import { needHookPoint } from '../../install/programs.js';
import type { RegistryInstall } from '../../install/registry-install.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import { refuseForeignFields, sourceOf } from '../../lockfiles/npm.js';
import { strongestSri } from '../../tuf/hashes.js';
import type { Arborist, Cacache, Npm, Pacote, TreeNode } from './internals.js';

/** Set when this npm only prepares the lockfile and the cache for a plain npm 12 that is waiting. */
export const PREPARING = 'TUFGUARD_PREPARING';

/** npm prints a line for an error without a stack, and we have printed the refusal already. */
function forNpm(error: TufguardError): Error {
  return Object.assign(new Error(`tufguard refused ${error.subject ?? 'this install'}`), {
    code: `TUFGUARD_${error.code}`,
  });
}

function entryOf(node: TreeNode): LockEntry {
  const name = node.packageName ?? node.name;
  const locked = { name, version: node.version, resolved: node.resolved ?? undefined };
  const url = node.isLink ? `link:${node.realpath}` : sourceOf(locked, node.location, 'package-lock.json').url;
  const edges = new Map([...node.edgesOut.keys()].map((dependency) => [dependency, undefined]));
  return { name, version: node.version, aliases: [node.name], url, integrity: node.integrity?.toString(), edges };
}

function entriesOf(tree: TreeNode): Map<TreeNode, LockEntry> {
  // A failed optional dependency stays in the tree as an empty node, which npm does not install.
  const nodes = [...tree.inventory.values()].filter(
    (node) => !node.isTop && !node.inDepBundle && (node.resolved ?? node.version),
  );
  return new Map(nodes.map((node) => [node, entryOf(node)]));
}

export function attachGates(npm: Npm, require: NodeJS.Require, install: RegistryInstall): void {
  const { gate } = install;
  const pacote = require('pacote') as Pacote;
  const cacache = require('cacache') as Cacache;
  const Arborist = require('@npmcli/arborist') as { new (options: unknown): Arborist; prototype: Arborist };
  const arborist = Arborist.prototype;
  const fetcher = pacote.RegistryFetcher.prototype;
  const { buildIdealTree, loadActual, loadVirtual, rebuild } = arborist;
  const { extract } = pacote;
  const { packument } = fetcher;
  for (const [name, point] of Object.entries({ buildIdealTree, loadActual, loadVirtual, rebuild, extract, packument }))
    needHookPoint('npm', name, point);

  // npm forgives any failure of an optional dependency. A refusal must stop the install all the same.
  let refusal: Error | undefined;
  const guarded = <T>(work: Promise<T>): Promise<T> =>
    install.step(
      () => work,
      (error) => (refusal ??= forNpm(error)),
    );

  const indexes = new Map<string, Promise<unknown>>();
  fetcher.packument = async function () {
    const { name } = this.spec;
    if (!gate.handles(name)) return packument.call(this);
    // A copy, since npm changes what it is given.
    const index = await memo(indexes, name, async () => structuredClone(await guarded(gate.index(name))));
    if (index) return index;
    throw Object.assign(new Error(`${name} is not in the signed metadata`), { code: 'E404', statusCode: 404 });
  };

  arborist.loadVirtual = async function (options) {
    const tree = await loadVirtual.call(this, options);
    const check = (): Promise<void> =>
      Promise.resolve(refuseForeignFields(dict(tree.meta?.data?.packages), 'package-lock.json'));
    await guarded(gate.guard.enforce('this install', check, () => undefined));
    return tree;
  };

  const trees = new Set<TreeNode>();
  const locked = new Map<TreeNode, LockEntry>();
  arborist.buildIdealTree = async function (options) {
    install.expect(
      (options?.add ?? []).map((spec) => splitSpec(String(spec))).map(([name, range = 'latest']) => `${name}@${range}`),
    );
    const result = await buildIdealTree.call(this, options);
    if (refusal) throw refusal;
    const tree = this.idealTree.target;
    const entries = entriesOf(this.idealTree);
    const requested = [...tree.edgesOut.values(), ...(options?.add?.length ? this.explicitRequests : [])];
    const adding = requested.map(({ name, spec, from }) => ({ name, spec, dir: (from ?? tree).path }));
    gate.guard.report.recount();
    await guarded(
      install.lockGate([{ file: 'package-lock.json', dir: tree.path, entries: [...entries.values()] }], { adding }),
    );
    trees.add(this.idealTree);
    for (const [node, entry] of entries) locked.set(node, entry);
    if (process.env[PREPARING]) {
      const omitted = new Set([npm.flatOptions.omit].flat());
      const needed = [...this.idealTree.inventory.values()].filter(
        (node) => !node.inert && !node.shouldOmit?.(omitted),
      );
      await Promise.all(
        needed.flatMap((node) => (entries.has(node) ? verifiedDigest(node.path, node.resolved ?? undefined) : [])),
      );
    }
    return result;
  };

  // npx runs what it finds in its cache without building a tree. What does not pass is dropped, and installed again.
  arborist.loadActual = async function (options) {
    if (!this.path.startsWith(String(npm.flatOptions.npxCache))) return loadActual.call(this, options);
    // Another instance, since each keeps the first tree that it loads.
    const tree = await loadActual.call(new Arborist({ ...npm.flatOptions, path: this.path }), options);
    const lock = { file: 'the npx cache', dir: tree.path, entries: [...entriesOf(tree).values()] };
    const adding = [...tree.edgesOut.values()].map(({ name, spec }) => ({ name, spec, dir: tree.path }));
    if (gate.guard.level !== 'audit' && (await findLockProblems(gate, lock, { adding })).length > 0) {
      for (const name of ['node_modules', 'package-lock.json'])
        rmSync(join(this.path, name), { recursive: true, force: true });
    }
    return loadActual.call(this, options);
  };

  const cache = String(npm.flatOptions.cache);
  const stored = new Map<string, Promise<void>>();
  /** Puts a verified archive into npm's cache, which is addressed by digest and checked on every read. */
  async function store(id: PackageId): Promise<string | undefined> {
    const target = await gate.guard.enforce(
      `${id.name}@${id.version}`,
      () => gate.admit(id),
      () => undefined,
    );
    if (!target) return undefined;
    const integrity = strongestSri(target.hashes);
    await memo(stored, integrity, async () => {
      if (await cacache.get.hasContent(cache, integrity)) return;
      const archive = await gate.archive(id);
      const writer = cacache.put.stream(cache, `tufguard:${id.name}@${id.version}`, {
        algorithms: [integrity.split('-')[0]],
      });
      await archive.stream().pipe(writer).promise();
    });
    return integrity;
  }
  /** npm also unpacks what the lock gate did not see: a dependency's shrinkwrap, or a bundled package that is missing. */
  async function entryAt(destination: string): Promise<LockEntry | undefined> {
    for (const tree of [...trees].reverse()) {
      const node = tree.inventory.get(relative(tree.realpath, destination).replaceAll(sep, '/'));
      if (!node) continue;
      if (locked.has(node)) return locked.get(node);
      const entry = entryOf(node);
      const lock = { file: "npm's tree", dir: tree.path, entries: [entry, ...locked.values()] };
      await guarded(install.lockGate([lock], { only: (other) => other === entry }));
      return entry;
    }
    return undefined;
  }
  async function verifiedDigest(destination: string, url: string | undefined): Promise<string | undefined> {
    // While it resolves, npm unpacks some archives to read what they bundle. Those have no entry yet.
    const entry = await entryAt(destination);
    const fromUrl = url === undefined ? undefined : gate.identify(url);
    const id = entry && entry.url === undefined && isVersion(entry.version) ? entry : fromUrl;
    return id && gate.router.route(id.name).repository ? guarded(store(id)) : undefined;
  }
  pacote.extract = async (spec, destination, options) => {
    const integrity = await verifiedDigest(
      destination,
      optionalString(options.resolved) ?? /https?:.*/.exec(spec)?.[0],
    );
    if (integrity === undefined || gate.guard.level === 'audit') return extract(spec, destination, options);
    return extract(spec, destination, { ...options, integrity, preferOnline: false });
  };

  arborist.rebuild = function (options) {
    return refusal ? Promise.reject(refusal) : rebuild.call(this, options);
  };
}
