/** The tree gate's turn between pnpm's linking and its first script, when nothing can have changed a package yet. */
import { existsSync, realpathSync } from 'node:fs';
import { relative } from 'node:path';
import { memo } from '../../base/data.js';
import { asTufguardError, codeOf, type TufguardError } from '../../base/errors.js';
import { INSTALL_SCRIPTS } from '../../base/npm/packument.js';
import { notify } from '../../base/terminal.js';
import type { TreePlaces } from '../../guard/npm/tree.js';
import { strayPackage } from '../../guard/tree/tree-gate.js';
import type { RegistryInstall } from '../../install/registry-install.js';
import { REBUILDING } from './command.js';
import { projectsOf } from './lockfiles.js';
import type { Question, Start } from './protocol.js';
import { sharesBuilds, writeScriptShell } from './script-shell.js';

/** The commands that run nothing under `--ignore-scripts`. */
const OBEYING = ['install', 'i', 'ci', 'add', 'update', 'up', 'fetch'];
const PACKAGE_FOLDER = /\/node_modules\/(@[^/]+\/)?[^/]+$/;
/** The virtual store names a folder after its source, or after the version if that is a registry. */
const FROM_REGISTRY = /\/@?[^/@]+@\d[^/]*\/node_modules\//;

/** With no script to blame, the next install would link the same files again. */
function blameStore(error: unknown): never {
  if (codeOf(error) === 'TREE_MISMATCH')
    notify('those files came from pnpm\'s store. Delete the folder that "pnpm store path" prints, and install again.');
  throw error;
}

export class ScriptGate {
  readonly sharesBuilds: boolean;
  readonly #install: RegistryInstall;
  readonly #start: Start;
  readonly #places: TreePlaces;
  /** Each turn, by the folder that it looked below. */
  readonly #turns = new Map<string, Promise<void>>();
  readonly #heard = new Set<Question['kind'] | 'tellsSources'>();
  /** What is left to do when a `preinstall` that came before any turn has ended, by its folder. */
  readonly #early = new Map<string, (() => Promise<void>) | undefined>();
  #installed = new Set<string>();
  #refusal: TufguardError | undefined;
  /** Whether it is certain that no script has run since linking. */
  #isUntouched = false;

  constructor(install: RegistryInstall, start: Start, places: TreePlaces) {
    this.#install = install;
    this.#start = start;
    this.#places = places;
    this.sharesBuilds = sharesBuilds(start);
  }

  /** The shell for pnpm's scripts, which asks the gateway at `url`. */
  shell(url: string): string | undefined {
    const { guard, isNested } = this.#install;
    const { writesTree, lockfileDir, ignoreScripts, command, args } = this.#start;
    if (!writesTree || isNested || guard.level === 'audit') return undefined;
    const shell = writeScriptShell(this.#start, url);
    // A member that installs by itself may have a shell of its own.
    const hearsAll = shell !== undefined && lockfileDir !== undefined;
    const runsNone =
      ignoreScripts && OBEYING.includes(command) && !/no-ignore-scripts|ignore-scripts.false/.test(args.join());
    this.#isUntouched = (hearsAll || runsNone) && !this.sharesBuilds;
    return shell;
  }

  hear(question: Question): void {
    this.#heard.add(question.kind);
    if (question.kind === 'wanted' && question.tellsSources) this.#heard.add('tellsSources');
  }

  /** Throws unless the script `event` may start in `dir`. */
  async before(dir: string, event: string | undefined): Promise<void> {
    const { topDir, lockfileDir, version } = this.#start;
    const isPackage = PACKAGE_FOLDER.test(dir);
    const isHere = (folder: string): boolean => existsSync(folder) && realpathSync.native(folder) === dir;
    if (INSTALL_SCRIPTS.some((name) => name === event) && this.#isHidden(dir))
      throw (this.#refusal = strayPackage(relative(topDir, dir)).about(relative(topDir, dir)));
    const isRoot = lockfileDir === undefined ? !isPackage : [lockfileDir, topDir, this.#start.dir].some(isHere);
    // From 11 on, the root's preinstall comes before linking, so it accounts for nothing that is linked.
    if (isRoot && event === 'preinstall' && parseInt(version) >= 11) {
      // With a lockfile each, other members may be linked meanwhile.
      if (lockfileDir !== undefined && this.#turns.size === 0)
        this.#early.set(dir, await this.#install.beforeEarlyScript(this.#places));
      return;
    }
    this.#isUntouched = false;
    // With a lockfile each, other members may be half linked.
    const below = lockfileDir === undefined ? `${dir.replace(/\/node_modules\/.*/, '')}/node_modules/` : '';
    // A git dependency is built before linking, in a folder that is neither a package nor a member.
    const isMember = (): boolean => projectsOf(this.#start).some(isHere);
    if (this.#turns.has(below) || isPackage || this.#installed.has(dir) || isMember())
      await memo(this.#turns, below, () => this.#look(below));
  }

  /** The `preinstall` in `dir` has succeeded. */
  async after(dir: string): Promise<void> {
    const record = this.#early.get(dir);
    this.#early.delete(dir);
    await record?.();
  }

  /** pnpm goes on if the script that was stopped is optional. */
  get hasRefused(): boolean {
    return this.#refusal !== undefined;
  }

  /** The tree gate at the end of the install. */
  async finish(): Promise<string | undefined> {
    if (this.#refusal) {
      this.#install.discard(this.#places);
      throw this.#refusal;
    }
    const summary = this.#install.finish({ ...this.#places, isUntouched: this.#isUntouched });
    return this.#isUntouched ? summary.catch(blameStore) : summary;
  }

  /** An old tree's notes or links can send a build to a folder in which the tree gate finds no package. */
  #isHidden(dir: string): boolean {
    const { command, topDir, lockfileDir = topDir, hasGlobalStore } = this.#start;
    // In a global virtual store, only a link leads the tree gate to a package, and `fetch` makes none.
    if (hasGlobalStore || this.#installed.has(dir)) return false;
    const own = [lockfileDir, this.#start.dir, ...projectsOf(this.#start)]
      .filter(existsSync)
      .map((folder) => realpathSync.native(folder));
    const isInTree = own.some((folder) => dir.startsWith(`${folder}/node_modules/`));
    if (own.includes(dir) || !(isInTree || REBUILDING.includes(command))) return false;
    this.#installed = new Set(this.#install.installedPaths(this.#places));
    return !this.#installed.has(dir);
  }

  async #look(below: string): Promise<void> {
    const knowsSources = this.#knowsSources();
    const only = (path: string): boolean => path.startsWith(below) && (knowsSources || FROM_REGISTRY.test(path));
    await this.#install.beforeScripts({ ...this.#places, only, isUntouched: !this.sharesBuilds }).catch((error) => {
      this.#refusal = asTufguardError(error);
      blameStore(error);
    });
  }

  /** Whether the lock gate has seen every git, file or URL source in the tree. pnpm 12 builds before it shows new ones. */
  #knowsSources(): boolean {
    const { version, command, args, lockfileDir } = this.#start;
    const isFrozen = [...REBUILDING, 'fetch', 'ci'].includes(command) || args.includes('--frozen-lockfile');
    if (parseInt(version) < 12 || isFrozen || (this.#heard.has('resolved') && lockfileDir !== undefined)) return true;
    return this.#heard.has('tellsSources') && !this.#heard.has('source');
  }
}
