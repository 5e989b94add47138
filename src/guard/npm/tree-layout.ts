/** The project's side of an npm tree: which folders it consists of, and what the project itself may do to them. */
import {
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readlinkSync,
  realpathSync,
  rmSync,
  symlinkSync,
  unlinkSync,
} from 'node:fs';
import { basename, dirname, join, sep } from 'node:path';
import { type Dict, stringEntries } from '../../base/data.js';
import { codeOf } from '../../base/errors.js';
import { readIfPresent, realIfPresent } from '../../base/files.js';
import { LOCKFILE_NAMES } from '../../lockfiles/names.js';
import { parseManifest } from '../tree/contents.js';
import { declaredPatches } from './declared-patches.js';
import type { FetchGate } from './fetch-gate.js';
import { isSlotName } from './installed.js';

interface Places {
  readonly dir?: string;
  readonly folders?: readonly string[];
  readonly stores?: readonly string[];
  readonly linksIn?: readonly string[];
}

const PROJECT_SCRIPTS = /^(pre|post)?(install|prepare|dependencies)$|^prepublish$|^pnpm:devPreinstall$/;
/** Where `pnpm patch` has the developer edit. Nothing loads a package from there. */
const PATCHES_AT_WORK = '.pnpm_patches';
const MANAGER_NOTES = ['.yarn/unplugged', '.yarn/install-state.gz', '.pnp/unplugged'];

export const manifestIn = (dir: string): Dict => parseManifest(readIfPresent(join(dir, 'package.json')));

const namesIn = (dir: string): string[] => (existsSync(`${dir}/.`) ? readdirSync(dir) : []);
/** Where a link leads, if it is one and leads anywhere. */
const targetOf = (path: string): string | undefined =>
  existsSync(path) && lstatSync(path).isSymbolicLink() ? realpathSync.native(path) : undefined;

const TREE_FILES = ['.package-lock.json', '.modules.yaml', '.yarn-integrity', '.yarn-state.yml'];

/** A link may have been planted, so the folder behind it is emptied only if that shows itself to be a tree. */
const isTree = (dir: string): boolean =>
  basename(dir).includes('node_modules') || TREE_FILES.some((file) => existsSync(join(dir, file)));

export class TreeLayout {
  readonly dir: string;
  readonly #gate: FetchGate;
  readonly #places: Places;
  #hasScripts: boolean | undefined;
  #patches: ReturnType<typeof declaredPatches> | undefined;

  constructor(gate: FetchGate, places: Places) {
    const dir = places.dir ?? gate.dir;
    this.dir = realIfPresent(dir) ?? dir;
    this.#gate = gate;
    this.#places = places;
  }

  /** The top, its workspaces, and local dependencies inside it that have no install of their own. */
  projectDirs(): string[] {
    if (this.#places.dir !== undefined && this.#places.dir !== this.#gate.dir) return [this.dir];
    const members = this.#gate
      .declarations()
      .filter(
        ({ dir, kind }) =>
          kind === 'workspace' ||
          (dir.startsWith(this.#gate.dir + sep) && !LOCKFILE_NAMES.some((file) => existsSync(join(dir, file)))),
      );
    return [...new Set([this.#gate.dir, ...members.map(({ dir }) => dir)])];
  }

  folders(): string[] {
    return [...this.projectDirs().map((dir) => join(dir, 'node_modules')), ...(this.#places.folders ?? [])];
  }

  hasScripts(): boolean {
    const isTheirs = (command: string): boolean => command.split(' && ').some((step) => !step.includes('tufguard'));
    return (this.#hasScripts ??= this.projectDirs().some((dir) =>
      stringEntries(manifestIn(dir).scripts).some(([name, command]) => PROJECT_SCRIPTS.test(name) && isTheirs(command)),
    ));
  }

  patches(): ReturnType<typeof declaredPatches> {
    return (this.#patches ??= declaredPatches(this.projectDirs(), this.#gate.declarations()));
  }

  /** What `yarn link` and `bun link` made. No manifest has these, so no install would bring them back. */
  #registeredLinks(): (readonly [link: string, text: string])[] {
    const tops = [...new Set(this.folders())];
    return (this.#places.linksIn ?? []).flatMap((dir) =>
      namesIn(dir)
        .flatMap((name) => (name.startsWith('@') ? namesIn(join(dir, name)).map((inner) => join(name, inner)) : name))
        .flatMap((name) => {
          const target = targetOf(join(dir, name));
          const links = tops.map((top) => join(top, name)).filter((link) => target && targetOf(link) === target);
          return links.map((link) => [link, readlinkSync(link)] as const);
        }),
    );
  }

  discard(): void {
    const links = this.#registeredLinks();
    this.#empty();
    for (const [link, text] of links) {
      mkdirSync(dirname(link), { recursive: true });
      symlinkSync(text, link, 'junction');
    }
  }

  #empty(): void {
    for (const store of (this.#places.stores ?? []).filter((folder) => existsSync(`${folder}/.`)))
      for (const name of readdirSync(store).filter((other) => isSlotName(other) || other === 'lock.yaml'))
        rmSync(join(store, name), { recursive: true, force: true });
    for (const path of [...this.folders(), ...MANAGER_NOTES.map((name) => join(this.dir, name))]) {
      const target = targetOf(path);
      if (target !== undefined && !isTree(target)) unlinkSync(path);
      // A node_modules may be a mounted volume or a link to one, which can be emptied but not removed.
      for (const name of namesIn(path))
        if (name !== PATCHES_AT_WORK) rmSync(join(path, name), { recursive: true, force: true });
      if (lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink() !== false) continue;
      try {
        if (!existsSync(join(path, PATCHES_AT_WORK))) rmSync(path, { recursive: true });
      } catch (error) {
        if (codeOf(error) !== 'EBUSY') throw error;
      }
    }
  }
}
