import { basename, dirname, relative, resolve } from 'node:path';
import { linkNames } from '../../base/composer/index-file.js';
import { archiveTarget } from '../../base/composer/names.js';
import { inBackground } from '../../base/data.js';
import type { Catalog } from '../../guard/composer/catalog.js';
import { FetchGate } from '../../guard/composer/fetch-gate.js';
import { judgeLock, type LockContext } from '../../guard/composer/lock-gate.js';
import { ownerOf } from '../../guard/composer/ownership.js';
import { Router } from '../../guard/composer/routing.js';
import { composerFiles, readSettings } from '../../guard/composer/settings.js';
import { ComposerTree } from '../../guard/composer/tree.js';
import { Guard } from '../../guard/guard.js';
import type { Output } from '../../guard/report.js';
import { Install } from '../../install/install.js';
import { isFromPackagist, type LockEntry, parseLock, readLockedEntries } from '../../lockfiles/composer.js';
import { networkOf } from '../../net/composer-network.js';
import { requireProject } from '../../project/project.js';
import type { Target } from '../../tuf/client.js';
import { protocolError, type Request } from './protocol.js';

export interface Answer {
  readonly result?: unknown;
  readonly bodies?: readonly Buffer[];
}

type Places = Extract<Request, { op: 'prepare' }>['places'];

interface Opened extends LockContext {
  readonly install: Install;
  readonly gate: FetchGate;
}

/** One run of Composer: turns the plugin's requests into calls of the gates. */
export class Session {
  readonly #output: Output;
  /** The archives that passed the lock gate, by target. */
  readonly #archives = new Map<string, { entry: LockEntry; target: Target }>();
  readonly #trees: ComposerTree[] = [];
  #opened: Opened | undefined;

  constructor(output: Output) {
    this.#output = output;
  }

  async answer(request: Request): Promise<Answer> {
    if (request.op === 'open') return this.#open(request);
    if (!this.#opened) throw protocolError('a request before its settings');
    const { guard, router, gate } = this.#opened;
    const catalogOf = (url: string): Catalog => {
      const catalog = router.catalog(url);
      if (catalog) return catalog;
      throw protocolError('a request for a repository that is not protected');
    };
    switch (request.op) {
      case 'protected': {
        const denies = guard.project.config.policy?.some(({ action }) => action === 'deny') ?? false;
        return { result: { protected: request.urls.map((url) => router.catalog(url) !== undefined), denies } };
      }
      case 'indexes': {
        const catalog = catalogOf(request.repository);
        const answers = await Promise.all(request.urls.map((url) => gate.index(catalog, url)));
        const result = answers.map((answer) => (typeof answer === 'string' ? answer : answer.length));
        return { result, bodies: answers.filter((answer) => typeof answer !== 'string') };
      }
      case 'denied':
        return { result: request.packages.map(([name, version]) => gate.withholds(name, version)) };
      case 'unsigned': {
        const answers = request.packages.map(([url, name, version]) =>
          gate.isUnsigned(catalogOf(url), { name, version }, request.picked),
        );
        return { result: await Promise.all(answers) };
      }
      case 'lock':
        return { result: await this.#lock(this.#opened, request) };
      case 'archive':
      case 'oversized':
      case 'bypassed': {
        const archive = this.#archives.get(request.target);
        if (!archive) throw protocolError('an archive that did not pass the lock gate');
        if (request.op === 'bypassed') await gate.bypassed(archive.entry.id, request.how);
        else
          await gate.archive(archive.entry, archive.target, request.url, 'file' in request ? request.file : undefined);
        return {};
      }
      case 'prepare':
        return { result: await this.#prepare(this.#opened, request.places) };
      case 'finish':
        for (const tree of this.#trees) tree.sweep();
        if (request.succeeded) await this.#finish(this.#opened, request);
        else if (gate.withheld.size > 0) this.#explain([...gate.withheld].sort());
        return {};
    }
  }

  async close(): Promise<void> {
    await this.#opened?.guard.close();
  }

  #open(request: Extract<Request, { op: 'open' }>): Answer {
    const files = composerFiles('.', request.manifest, request.home);
    const project = this.#opened?.guard.project ?? requireProject(dirname(files.manifestFile));
    const settings = readSettings(project, files, request.repositories, this.#trees[0]?.believes);
    const guard =
      this.#opened?.guard ?? new Guard(project, { network: networkOf(settings, request), output: this.#output });
    guard.report.offlineSwitch = 'set COMPOSER_DISABLE_NETWORK=1';
    const router = this.#opened?.router ?? new Router(guard);
    const gate = this.#opened?.gate ?? new FetchGate(guard, router);
    router.configure(settings.repositories);
    this.#opened = {
      ...settings,
      install: this.#opened?.install ?? new Install(guard),
      guard,
      router,
      gate,
    };
    if (request.intent === 'resolve') gate.onlySolves = true;
    if (request.intent !== 'none') this.#warmUp(this.#opened, request.intent);
    return {};
  }

  /** Fetches what the gates will need while Composer is busy. The lockfile on disk is only a hint of what that is. */
  #warmUp({ router, gate, manifest, lockFile }: Opened, intent: 'install' | 'resolve'): void {
    const entries = readLockedEntries(lockFile);
    for (const catalog of router.catalogs()) inBackground(catalog.root());
    // Looking up archives needs no index, so their roles arrive while packages.json is still on its way.
    for (const entry of entries.filter((candidate) => !isFromPackagist(candidate)))
      for (const route of router.routes().filter((candidate) => candidate.serves(entry.name)))
        inBackground(route.catalog?.repository.find(archiveTarget(entry.name, entry.version)));
    if (intent === 'install') {
      for (const { name, version } of entries) inBackground(ownerOf(router, name, version));
    } else {
      const required = [manifest.require, manifest['require-dev']].flatMap(linkNames);
      gate.prefetch([...required, ...entries.map(({ name }) => name)]);
    }
  }

  #tree(opened: Opened, { vendor, bin, paths }: Places, moment: 'before' | 'after'): ComposerTree {
    const places = { dir: opened.dir, vendor: resolve(vendor), bin: resolve(bin), paths };
    const tree = new ComposerTree(opened, places, moment);
    this.#trees.push(tree);
    return tree;
  }

  async #prepare(opened: Opened, places: Places): Promise<string[]> {
    // Some plugins start a second update inside the first.
    if (this.#trees.length > 0) return [];
    const tree = this.#tree(opened, places, 'before');
    await opened.install.prepareTree(tree);
    this.#opened = { ...opened, ...opened.reread(tree.believes) };
    // What it counted is about to change.
    opened.guard.report.recount();
    return [...tree.discarded.keys()];
  }

  async #finish(opened: Opened, { places, since }: Extract<Request, { op: 'finish' }>): Promise<void> {
    const { install, guard, dir } = opened;
    const tree = places && this.#tree(opened, places, 'after');
    const line = tree ? await install.finishTree(tree, since).finally(() => tree.sweep()) : install.finishWithoutTree();
    for (const path of (await tree?.strays()) ?? [])
      guard.report.warn(`${relative(dir, path)} belongs to no installed package, and is not verified.`);
    this.#output.notify(line ?? guard.report.summary());
  }

  /** Refuses the lockfile, or says for each signed archive how Composer is to download it. */
  async #lock(opened: Opened, { packages, frozen }: Extract<Request, { op: 'lock' }>): Promise<object> {
    const { guard, gate, lockFile } = opened;
    const isAudit = guard.level === 'audit';
    // Resolution is over, so what it was not shown no longer explains a failure.
    gate.withheld.clear();
    const verdicts = await guard.enforce(
      basename(lockFile),
      async () => judgeLock(opened, parseLock({ packages }, basename(lockFile)), { frozen }),
      () => [],
    );
    opened.install.enforce(verdicts.flatMap(({ error }) => error ?? []));

    const archives = verdicts.flatMap(({ entry, archive, copy }) => {
      if (!archive) return [];
      const path = archiveTarget(entry.name, entry.version);
      this.#archives.set(path, { entry, target: archive });
      const limits = { length: archive.length, cacheKey: Object.values(archive.hashes).join() };
      return [[path, { url: copy, ...(!isAudit && limits) }] as const];
    });
    const local = verdicts.flatMap(({ entry, current }) => (current ? [[entry.name, current] as const] : []));
    return { archives: Object.fromEntries(archives), local: Object.fromEntries(local) };
  }

  /** Composer itself would only say that there is no such version. */
  #explain(withheld: readonly string[]): void {
    const more = withheld.length > 20 ? `, and ${withheld.length - 20} more` : '';
    this.#output.notify(`Composer was not shown these versions: ${withheld.slice(0, 20).join(', ')}${more}`);
  }
}
