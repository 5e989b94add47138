import { join } from 'node:path';
import { codeOf, messageOf, TufguardError, usage } from '../base/errors.js';
import { readPublicKey } from '../signing/public-key.js';
import type { KeyType } from '../signing/signer.js';
import { type Key, type RoleType, TOP_LEVEL_ROLES } from '../tuf/metadata.js';
import { type Change, describeChange, type KeysChange } from './asked/changes.js';
import { type AddOptions, changesFor, type Input } from './asked/from-files.js';
import { unknownRole } from './asked/refusals.js';
import { describeRequest, fingerprintOf } from './ceremony/describe-request.js';
import {
  previousFiles,
  readRequest,
  type SignatureCount,
  signatureCounts,
  signRequest,
} from './ceremony/signing-request.js';
import type { ComposerMirrorOptions } from './mirror/composer-mirror.js';
import type { MirrorReport } from './mirror/mirror.js';
import { flatten } from './roles/layout.js';
import type { Published } from './signing/publish-proposal.js';
import type { CreateOptions } from './signing/repository.js';
import { Signers } from './signing/signers.js';
import { metadataPath } from './storage/published-state.js';
import type { Settings, SettingsOptions } from './storage/settings.js';
import { type CheckReport, checkRepository } from './upkeep/check.js';
import { describeRoles, listTargets, type RoleInfo, type TargetInfo } from './upkeep/describe.js';
import { reconfigured } from './upkeep/maintenance.js';
import { type FolderOptions, RepositoryFolder } from './working-folder.js';

export type PublisherOptions = FolderOptions;

export interface InitOptions extends PublisherOptions, CreateOptions {
  /** For the keys that have to be made; ed25519 by default. */
  readonly keyType?: KeyType;
}

export interface KeyOptions {
  /** Keys to add: the id of one in keys/, or the path of a public key or certificate. */
  readonly keys?: readonly string[];
  /** Key ids, or unique prefixes. */
  readonly removeKeys?: readonly string[];
  /** Removes every key but those in `keys`. */
  readonly replace?: boolean;
  readonly threshold?: number;
  /** For a key that has to be made. */
  readonly keyType?: KeyType;
}

export interface DelegateOptions extends KeyOptions {
  /** Globs of package names, such as `@acme` or `ui-*`. */
  readonly packages?: readonly string[];
  readonly removePackages?: readonly string[];
  /** Patterns of target paths, for plain files. */
  readonly paths?: readonly string[];
  readonly removePaths?: readonly string[];
  /** The delegator; `targets` by default. */
  readonly from?: string;
  /** Clients ask no later role for its paths. */
  readonly terminating?: boolean;
  /** Moves what other roles sign below its paths to it. The default for a new terminating role whose keys are here. */
  readonly adopt?: boolean;
}

export interface RequestReview {
  /** The same in every copy of a request, for its holders to compare. */
  readonly fingerprint: string;
  readonly comparedWith: 'repository' | 'request';
  /** Lines for a person to read. */
  readonly changes: string[];
  readonly signatures: SignatureCount[];
}

export interface Status {
  /** The path of the first root, which projects commit. Undefined if the folder holds only keys. */
  readonly root?: string;
  readonly staged: string[];
  readonly roles: RoleInfo[];
}

/** A repository in a folder. Changes are staged there, and `publish` signs and writes them. */
export class Publisher {
  readonly #folder: RepositoryFolder;

  private constructor(folder: RepositoryFolder) {
    this.#folder = folder;
  }

  /** Creates a repository. Keys that the folder has for a role are used, and the rest are made. */
  static async init(dir: string, options: InitOptions): Promise<Publisher> {
    const folder = new RepositoryFolder(dir, options);
    await folder.init(options);
    return new Publisher(folder);
  }

  static async open(dir: string, options: PublisherOptions): Promise<Publisher> {
    const folder = new RepositoryFolder(dir, options);
    await folder.ecosystem();
    return new Publisher(folder);
  }

  /** Stages packages or plain files, all or none. */
  async add(input: Input | readonly Input[], options: AddOptions = {}): Promise<void> {
    await this.#folder.stage(await changesFor(await this.#folder.ecosystem(), [input].flat(), options));
  }

  /** Stages the revocation of a version. It can never be signed again. */
  remove(name: string, version: string): Promise<void> {
    return this.#folder.stage([{ type: 'revoke', name, version }]);
  }

  async removeFile(path: string): Promise<void> {
    if ((await this.#folder.ecosystem()).kindOf(path) === 'archive') {
      throw usage(`${path} is the archive of a package.`, 'Remove it as name@version.');
    }
    await this.#folder.stage([{ type: 'remove-file', path }]);
  }

  /** Stages a dist-tag, or without a version its removal. */
  tag(name: string, tag: string, version?: string): Promise<void> {
    return this.#folder.stage([{ type: 'tag', name, tag, version }]);
  }

  /** Stages a deprecation of the versions in a range. An empty message lifts it. */
  deprecate(name: string, range: string, message: string): Promise<void> {
    return this.#folder.stage([{ type: 'deprecate', name, range, message }]);
  }

  /** Stages a new delegated role, with a new key unless it is given some, or a change to one that is there. */
  async delegate(name: string, options: DelegateOptions): Promise<void> {
    const ecosystem = await this.#folder.ecosystem();
    const patterns = (globs: readonly string[] = [], paths: readonly string[] = []): string[] => [
      ...globs.flatMap((glob) => ecosystem.patterns(glob)),
      ...paths,
    ];
    const { from, terminating, adopt } = options;
    const addPaths = patterns(options.packages, options.paths);
    const removePaths = patterns(options.removePackages, options.removePaths);
    const change = { type: 'delegate', name, from, terminating, adopt, addPaths, removePaths } as const;
    const keys = this.#keysChange(options);
    const removes = removePaths.length > 0 || Boolean(options.removeKeys?.length);
    const isNew = await this.#lacksRole(name);
    if (isNew && removes) throw unknownRole(name);
    if (!isNew || options.keys?.length) return this.#folder.stage([{ ...change, ...keys }]);
    await this.#stageWithNewKeys(name, options, (addKeys) => ({ ...change, ...keys, addKeys }));
  }

  /** Stages the removal of a delegated role, with the roles below it and all that they sign. */
  undelegate(name: string): Promise<void> {
    return this.#folder.stage([{ type: 'undelegate', name }]);
  }

  /** Stages a change of any role's keys or threshold. Given neither, new keys replace all that it has. */
  async rotate(role: string, options: KeyOptions = {}): Promise<void> {
    const isTopLevel = TOP_LEVEL_ROLES.some((name) => name === role);
    if (!isTopLevel && (await this.#lacksRole(role))) throw unknownRole(role);
    const change = (keys: KeysChange): Change =>
      isTopLevel ? { type: 'rotate', role: role as RoleType, ...keys } : { type: 'delegate', name: role, ...keys };
    if (options.keys?.length || options.removeKeys?.length || options.threshold !== undefined) {
      return this.#folder.stage([change(this.#keysChange(options))]);
    }
    const threshold = (await this.#folder.preview())?.authority(role).threshold;
    await this.#stageWithNewKeys(role, { ...options, threshold }, (addKeys) => change({ addKeys, replaceKeys: true }));
  }

  /** Stages signing a role again, unchanged but for its version and expiry. */
  resign(role: string): Promise<void> {
    return this.#folder.stage([{ type: 'resign', role }]);
  }

  /** Signs and writes what is staged, all or nothing. */
  publish(): Promise<Published> {
    return this.#folder.publish();
  }

  /** Signs packages from another registry, in commits of its own. Staged changes stay staged. */
  async mirror(options: ComposerMirrorOptions): Promise<MirrorReport> {
    if ((await this.#folder.ecosystem()).name === 'composer')
      return (await import('./mirror/composer-mirror.js')).mirrorComposer(this.#folder.repository, options);
    return (await import('./mirror/mirror.js')).mirror(this.#folder.repository, options);
  }

  /** Writes the roles that the staged changes lead to, unsigned, for those who hold their keys. */
  async exportRequest(file: string): Promise<RequestReview> {
    await this.#folder.exportRequest(file);
    return this.reviewRequest(file);
  }

  /** What signing a request would change. The folder needs no repository, but its own is trusted over the file's word. */
  async reviewRequest(file: string): Promise<RequestReview> {
    const request = readRequest(file);
    const names = request.roles.map(({ name }) => name);
    const isHere = await this.#folder.holdsRepository();
    const previous = isHere
      ? await this.#folder.repository.reading((state) => previousFiles(state, names))
      : request.previous;
    return {
      fingerprint: fingerprintOf(request),
      comparedWith: isHere ? 'repository' : 'request',
      changes: describeRequest(request, previous),
      signatures: signatureCounts(request),
    };
  }

  /** Adds this folder's signatures to a request, if it is still the one that was reviewed. */
  async signRequest(file: string, fingerprint: string): Promise<SignatureCount[]> {
    const request = readRequest(file);
    if (fingerprintOf(request) !== fingerprint) {
      const hint = 'Nothing was signed. Compare the fingerprint with whoever exported the file.';
      throw new TufguardError('REQUEST_MISMATCH', `${file} does not have the fingerprint ${fingerprint}.`, { hint });
    }
    return signatureCounts(await signRequest(file, request, new Signers(this.#folder.keyring)));
  }

  /** Merges the signatures in copies of one request, and publishes it. */
  publishSigned(files: readonly string[]): Promise<Published> {
    return this.#folder.publishSigned(files).catch((error) => {
      if (codeOf(error) !== 'SIGNATURE_THRESHOLD') throw error;
      const hint = 'Have more holders run "tufguard repo sign". A new root needs those of the present root too.';
      throw new TufguardError('SIGNATURE_THRESHOLD', messageOf(error), { hint, cause: error });
    });
  }

  /** Drops what is staged. */
  reset(): Promise<void> {
    return this.#folder.staging.clear();
  }

  /**
   * Signs the named roles again now, or by default the timestamp and whatever else is due and can be signed here.
   * Then prunes files that were replaced before the grace period. Staged changes stay staged.
   */
  async renew(roles: readonly string[] = []): Promise<Published & { readonly pruned: number }> {
    const { repository } = this.#folder;
    const changes = roles.map((role) => ({ type: 'resign', role }) as const);
    const published = roles.length > 0 ? await this.#folder.publishNow(changes) : await repository.renew();
    return { ...published, pruned: await repository.prune() };
  }

  /** Changes settings at once. They apply to what is signed from then on. */
  async configure(options: SettingsOptions): Promise<Settings> {
    if (!this.#folder.isCopy) return this.#folder.repository.configure(options);
    const { steps, result } = await this.#folder.reading((state) => reconfigured(state, options));
    return steps ? this.#folder.repository.configure(options) : result;
  }

  async status(): Promise<Status> {
    const isHere = this.#folder.isCopy || (await this.#folder.holdsRepository());
    const state = isHere ? await this.#folder.reading((newest) => newest) : undefined;
    const staged = (await this.#folder.staging.batches()).flatMap(({ changes }) => changes.map(describeChange));
    const root = state && join(this.#folder.dir, metadataPath(state.ecosystem, 'root', 1));
    return { root, staged, roles: state ? describeRoles(state) : [] };
  }

  /** The published targets. */
  async list(): Promise<TargetInfo[]> {
    return this.#folder.reading(listTargets);
  }

  /** Verifies public/ as a client would, every role and every file. */
  async check(): Promise<CheckReport> {
    return this.#folder.reading((state) => checkRepository(state, this.#folder.now()));
  }

  /** False if the repository is elsewhere, since then it cannot be told. */
  async #lacksRole(name: string): Promise<boolean> {
    const draft = await this.#folder.preview();
    return draft !== undefined && !flatten(draft.top).some(({ grant }) => grant.name === name);
  }

  #keysChange({ keys = [], removeKeys, replace, threshold }: KeyOptions): KeysChange {
    const held = this.#folder.keyring.list();
    const resolve = (text: string): Key => {
      const [entry, ...others] = /^[0-9a-f]{4,}$/.test(text) ? held.filter(({ keyid }) => keyid.startsWith(text)) : [];
      if (others.length > 0) throw usage(`Several key ids start with ${text}.`, 'Give more of the id.');
      return (entry ?? readPublicKey(text)).key;
    };
    return { addKeys: keys.map(resolve), removeKeys, replaceKeys: replace, threshold };
  }

  /** Leaves no key behind if the change is refused. */
  async #stageWithNewKeys(role: string, options: KeyOptions, change: (keys: Key[]) => Change): Promise<void> {
    const { keyring } = this.#folder;
    const made = [];
    try {
      while (made.length < (options.threshold ?? 1)) made.push(await keyring.generate(role, options.keyType));
      await this.#folder.stage([change(made.map(({ key }) => key))]);
    } catch (error) {
      for (const entry of made) keyring.remove(entry);
      throw error;
    }
  }
}
